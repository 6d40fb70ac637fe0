package doh

import (
	"errors"
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

var (
	errBadID        = errors.New("a client ID has up to 63 letters and digits, with - or _ between them")
	errBadForwarded = errors.New("X-Forwarded-For has an entry that is not an address")
)

// cutID returns what follows Path and a slash, and whether path is ours at all.
func cutID(path string) (id string, ours bool) {
	rest, ours := strings.CutPrefix(path, Path)
	id, below := strings.CutPrefix(rest, "/")
	return id, ours && (rest == "" || below && id != "")
}

// accept returns the query and who asks it, or the status that turns the request down.
func (r *Request) accept(c *session.Session) (packet []byte, client session.Client, status int) {
	if packet, status = r.Query(); status != http.StatusOK {
		return nil, client, status
	}
	client, err := r.client(c)
	if err != nil {
		c.RequestLog.Warn(c.Log, "turned a DoH request down", "sender", c.ClientAddr(), "cause", err)
		return nil, client, http.StatusBadRequest
	}
	return packet, client, status
}

func (r *Request) client(c *session.Session) (session.Client, error) {
	client := c.Client()
	if r.ForwardedFor != "" && c.Gate.MayForward(c.ClientAddr()) {
		addr, ok := forwardedClient(r.ForwardedFor, c.Gate)
		if !ok {
			return client, errBadForwarded
		}
		// The TLS server name is the proxy's choice, for all who share its connection.
		client = session.Client{Client: wire.Client{Addr: addr, Transport: client.Transport}}
	}
	path, _, _ := strings.Cut(r.Target, "?")
	if id, _ := cutID(path); id != "" {
		client.ID, client.BadID = strings.ToLower(id), !wire.IsClientID(id)
	}
	if client.BadID {
		return client, errBadID
	}
	return client, nil
}

// forwardedClient returns the last address of list that is not a trusted proxy, or else
// the first. What stands before that address is the client's own claim, and is not read.
func forwardedClient(list string, gate *admit.Gate) (client netip.AddrPort, ok bool) {
	for {
		comma := strings.LastIndexByte(list, ',')
		entry := strings.TrimSpace(list[comma+1:])
		if addr, err := netip.ParseAddr(entry); err == nil {
			client = netip.AddrPortFrom(addr, 0)
		} else if client, err = netip.ParseAddrPort(entry); err != nil {
			return client, false
		}
		client = netip.AddrPortFrom(client.Addr().Unmap().WithZone(""), client.Port())
		if comma < 0 || !gate.MayForward(client.Addr()) {
			return client, true
		}
		list = list[:comma]
	}
}

// isPrivate reports whether a shared HTTP cache must not give client's reply to another.
func isPrivate(c *session.Session, client *session.Client) bool {
	return client.ID != "" || c.Clients.Load().DiffersByClient
}

func appendCacheControl(dst, reply []byte, private bool) []byte {
	if private {
		dst = append(dst, "private, "...)
	}
	return strconv.AppendUint(append(dst, "max-age="...), uint64(wire.MaxAge(reply)), 10)
}
