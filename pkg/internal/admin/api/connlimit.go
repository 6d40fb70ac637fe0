package api

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"
)

const (
	maxConnections = 512
	maxPerAddress  = 64 // over TCP
)

// A connLimiter keeps HTTP from using up the descriptors that DNS needs. At a limit,
// the connection that has been quiet for longest makes room, so that idle ones
// can't lock out the health checks. One in a call of the API is left alone.
type connLimiter struct {
	mu    sync.Mutex
	conns map[net.Conn]*connUse
}

type connUse struct {
	addr   netip.Addr // zero unless over TCP
	since  time.Time
	inCall bool
}

type connKey struct{}

func limitConnections(server *http.Server) *connLimiter {
	c := &connLimiter{conns: map[net.Conn]*connUse{}}
	server.ConnState = c.track
	server.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		return context.WithValue(ctx, connKey{}, conn)
	}
	return c
}

// protect keeps the request's connection open until its reply is sent.
func (c *connLimiter) protect(r *http.Request) {
	conn, _ := r.Context().Value(connKey{}).(net.Conn)
	c.mu.Lock()
	defer c.mu.Unlock()
	if use := c.conns[conn]; use != nil {
		use.inCall = true
	}
}

func (c *connLimiter) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch use := c.conns[conn]; {
	case state == http.StateNew:
		remote, _ := conn.RemoteAddr().(*net.TCPAddr)
		addr := remote.AddrPort().Addr()
		c.conns[conn] = &connUse{addr: addr, since: time.Now()}
		if addr.IsValid() {
			c.trim(maxPerAddress, func(use *connUse) bool { return use.addr == addr })
		}
		c.trim(maxConnections, func(*connUse) bool { return true })
	case state == http.StateClosed:
		delete(c.conns, conn)
	case use != nil:
		use.since, use.inCall = time.Now(), false
	}
}

// trim closes one of the connections that match if they are too many. At worst, that is the new one.
func (c *connLimiter) trim(limit int, match func(*connUse) bool) {
	var oldest net.Conn
	for conn, use := range c.conns {
		if !match(use) {
			continue
		}
		if limit--; !use.inCall && (oldest == nil || use.since.Before(c.conns[oldest].since)) {
			oldest = conn
		}
	}
	if limit < 0 && oldest != nil {
		delete(c.conns, oldest)
		oldest.Close()
	}
}
