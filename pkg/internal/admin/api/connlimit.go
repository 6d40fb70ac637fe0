package api

import (
	"net"
	"net/http"
	"net/netip"
	"sync"
)

const (
	maxConnections = 512
	maxPerAddress  = 64 // over TCP
)

// A connLimiter closes connections past the limits, so that HTTP can't use up the
// descriptors that DNS needs, nor one client lock out the health checks.
type connLimiter struct {
	mu        sync.Mutex
	total     int
	byAddress map[netip.Addr]int
}

func (c *connLimiter) track(conn net.Conn, state http.ConnState) {
	if state != http.StateNew && state != http.StateClosed {
		return
	}
	remote, _ := conn.RemoteAddr().(*net.TCPAddr)
	addr := remote.AddrPort().Addr()
	c.mu.Lock()
	defer c.mu.Unlock()
	if state == http.StateClosed {
		c.total--
		if c.byAddress[addr]--; c.byAddress[addr] == 0 {
			delete(c.byAddress, addr)
		}
		return
	}
	c.total++
	if c.byAddress[addr]++; c.total > maxConnections || addr.IsValid() && c.byAddress[addr] > maxPerAddress {
		conn.Close()
	}
}
