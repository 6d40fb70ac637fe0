package udp

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/bind"
	"github.com/shortstop-dns/shortstop/testenv"
)

func TestQueriesThatNobodyReadsAreAStall(t *testing.T) {
	addr := netip.MustParseAddrPort("127.0.0.1:0")
	conn, err := bind.UDP(addr)
	testenv.Check(t, err)
	s, err := NewSocket(nil, conn, addr.Addr(), 512)
	testenv.Check(t, err)
	defer s.Close()
	wantStall := func(when string, want bool) {
		t.Helper()
		if err := s.CheckProgress(); (err != nil) != want {
			t.Errorf("%s: got %v", when, err)
		}
	}
	wantStall("idle", false)
	wantStall("still idle", false)
	client, err := net.DialUDP("udp", nil, conn.LocalAddr().(*net.UDPAddr))
	testenv.Check(t, err)
	defer client.Close()
	if _, err := client.Write([]byte("query")); err != nil {
		t.Fatal(err)
	}
	for deadline := time.Now().Add(time.Minute); !s.hasQueries() && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	wantStall("a query has just come", false)
	wantStall("it is still there", true)
	s.Queries.Add(1)
	wantStall("busy, but reading", false)
}

func TestSourcesThatGetNoReply(t *testing.T) {
	for source, want := range map[string]bool{
		"192.0.2.1:1": true, "[2001:db8::1]:1": true, "192.0.2.1:0": false, "[2001:db8::1]:0": false,
		"224.0.0.1:1": false, "[ff02::1]:1": false, "255.255.255.255:1": false, "0.0.0.0:1": false, "[::]:1": false,
	} {
		from := netip.MustParseAddrPort(source)
		p := peer{name: unix.RawSockaddrInet6{Port: from.Port()}}
		if got := (peerLayout{}).prepareReply(&p, from.Addr()); got != want {
			t.Errorf("%s gets a reply: %v, want %v", source, got, want)
		}
	}
}
