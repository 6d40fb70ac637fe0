package session

import (
	"errors"
	"net/netip"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/proxyproto"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
)

// ErrNotProxy is why all that comes to a proxies' address from a stranger is dropped.
var ErrNotProxy = errors.New("the sender is not in proxy_protocol.from")

// ProxyDrops counts the datagrams and connections that a proxies' address has dropped.
// Each cause has its own throttle, so that strangers can't hide a proxy's fault.
type ProxyDrops struct {
	Untrusted, Malformed       atomic.Uint64
	untrustedLog, malformedLog logging.Throttle
}

// DropProxied counts and logs a datagram or connection without a usable PROXY header.
func (s *Service) DropProxied(sender netip.Addr, cause error) {
	count, throttle := &s.ProxyDrops.Malformed, &s.ProxyDrops.malformedLog
	if errors.Is(cause, ErrNotProxy) {
		count, throttle = &s.ProxyDrops.Untrusted, &s.ProxyDrops.untrustedLog
	}
	count.Add(1)
	throttle.Warn(s.Log, "dropped what came to proxy_protocol.listen", "sender", sender, "cause", cause)
}

// EnterAsProxy counts the connection until its header has come, against the total alone.
func (c *Session) EnterAsProxy() bool {
	if !c.Gate.IsProxy(c.ClientAddr()) {
		c.DropProxied(c.ClientAddr(), ErrNotProxy)
		return false
	}
	c.proxy, c.shared = c.ClientAddr(), true
	return c.Conns.Add(c)
}

// EnterBehindProxy makes the connection that of the header's client, and reports whether it may stay.
func (c *Session) EnterBehindProxy(header proxyproto.Header) bool {
	if c.header = header; header.Local {
		return true
	}
	c.Conns.Remove(c)
	c.From.Addr, c.shared = header.Client, false
	return c.Enter()
}
