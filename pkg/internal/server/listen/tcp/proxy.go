package tcp

import (
	"errors"
	"net"
	"os"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/proxyproto"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// headerTimeout is short, since a proxy sends the header as soon as it has connected.
const headerTimeout = 3 * time.Second

var errNoHeader = errors.New("no PROXY header came in time")

// AcceptProxied serves connections that start with a PROXY header, until the service is closed.
func AcceptProxied(s *session.Service, listener *net.TCPListener) {
	accept(s, listener, func(conn *net.TCPConn) {
		c := NewConn(s, conn, wire.TCP)
		c.start(c.EnterAsProxy(), (*Conn).serveProxied)
	})
}

func (c *Conn) serveProxied() {
	c.SetExpiry(time.Now().Add(min(c.Timeout(), headerTimeout)))
	switch header, err := proxyproto.Read(c.Stream); {
	case err == nil:
		if c.EnterBehindProxy(header) {
			c.Locked(func() { c.EndQueries(0) }) // starts the idle timeout
			c.ServeMessages()
		}
	case errors.Is(err, os.ErrDeadlineExceeded):
		c.DropProxied(c.ClientAddr(), errNoHeader)
	case errors.As(err, new(proxyproto.Error)): // else nothing was sent, as by a check that only connects
		c.DropProxied(c.ClientAddr(), err)
	}
}
