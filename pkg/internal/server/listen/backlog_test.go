package listen

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/bind"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/udp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestMissesGiveWayToHitsOnlyWhileTheSocketIsCloseToFull(t *testing.T) {
	useProcessors(t, 1)
	f := bound(t)
	c, socket := f.dial(wire.UDP), f.udp[0]
	if bind.ReadOption(socket.Raw, unix.SOL_SOCKET, unix.SO_RCVBUF) < 2<<20 {
		need.Lack(t, "root, or a net.core.rmem_max of 1 MiB") // half the buffer must hold two turns' queries
	}
	for behind, sent := false, 0; !behind; sent++ {
		if sent == 1<<20 {
			t.Fatal("the socket never fills")
		}
		c.send("nothing")
		testenv.Check(t, socket.Raw.Control(func(fd uintptr) { behind = udp.IsBacklogged(fd, false) }))
	}
	c.send(numbered("nothing", 2*udp.BatchesPerTurn*udp.BatchSize)...).send("hit")
	f.Serve(f.scriptedHandler)
	c.expect("hit")
	dropped := f.Stats().UDPDropped
	if dropped == 0 {
		t.Error("every miss was resolved")
	}
	c.send(numbered("inline", udp.BatchSize)...).expect(numbered("inline", udp.BatchSize)...)
}
