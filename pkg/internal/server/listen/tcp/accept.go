package tcp

import (
	"net"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	minBackOff = 5 * time.Millisecond
	maxBackOff = 500 * time.Millisecond
)

// Accept has serve called for each connection that is let in, until the service is closed.
func Accept(s *session.Service, listener *net.TCPListener, transport wire.Transport, serve func(*Conn)) {
	accept(s, listener, func(conn *net.TCPConn) { Start(s, conn, transport, serve) })
}

func accept(s *session.Service, listener *net.TCPListener, start func(*net.TCPConn)) {
	var throttle logging.Throttle
	for backOff := minBackOff; ; {
		conn, err := listener.AcceptTCP()
		if err == nil {
			backOff = minBackOff
			start(conn)
			continue
		}
		if !s.Stopped() {
			throttle.Warn(s.Log, "cannot accept TCP connections; if files have run out, raise their limit (ulimit -n, LimitNOFILE)", "error", err)
		}
		select {
		case <-s.Done:
			return
		case <-time.After(backOff):
			backOff = min(2*backOff, maxBackOff)
		}
	}
}

// Start runs serve on a goroutine of its own if the access list and the limits admit conn, and else closes it.
func Start(s *session.Service, conn *net.TCPConn, transport wire.Transport, serve func(*Conn)) {
	c := NewConn(s, conn, transport)
	c.start(c.Enter(), serve)
}

func (c *Conn) start(admitted bool, serve func(*Conn)) {
	if !admitted {
		c.Close()
		return
	}
	c.Workers.Go(func() {
		defer c.finish()
		defer c.CloseOnPanic()
		c.Open(c.conn)
		serve(c)
	})
}
