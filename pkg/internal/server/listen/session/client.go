package session

import (
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// ClientSettings say how the encrypted listeners tell clients apart.
type ClientSettings struct {
	ServerName      string // in lower case, without the final dot; a label before it is a client ID
	DiffersByClient bool   // by views or subnets: one reply may be wrong for another client
}

// A Client is who asks one query. Over HTTP, that may differ from one request to the next.
type Client struct {
	wire.Client
	BadID bool // the TLS server name has something other than an ID in its place
}

var (
	// It has no text, so that it outgrows its query by six bytes at most.
	prohibited = wire.Failure(wire.Refused, &wire.Error{Code: wire.EDEProhibited})
	badID      = wire.Failure(wire.Refused, &wire.Error{Code: wire.EDEProhibited, Text: "the client ID in the TLS server name is malformed"})
)

// Refuse appends the reply for a client outside the access list, or returns nil if packet is no query.
func (g *SafeHandler) Refuse(dst, packet []byte) []byte { return g.reject(dst, packet, &prohibited) }

func (g *SafeHandler) reject(dst, packet []byte, with *wire.Answer) (reply []byte) {
	const ednsSize = 1232 // RFC 9715
	defer g.Panics.Catch(nil)
	var q wire.Query
	if !q.Parse(packet) {
		return nil
	}
	return with.AppendReply(dst, &q, 0, wire.MinUDPSize, ednsSize)
}

// Enter reports whether the access list and the limits let a new connection in. If so, it is counted.
func (c *Session) Enter() bool {
	if c.From.Transport == wire.HTTPS && c.Gate.MayForward(c.ClientAddr()) {
		c.shared = true
		return c.Conns.Add(c)
	}
	verdict := c.Gate.Connect(c.ClientAddr())
	c.denied.Store(verdict == admit.Refuse)
	return verdict != admit.Drop && c.Conns.Add(c)
}

// SetServerName takes the name of this handshake, which in a resumed session may differ from the first.
func (c *Session) SetServerName(name string) { c.serverName = strings.ToLower(name) }

// Client returns the connection's own client. It is worked out for each query, so that a reload holds at once.
func (c *Session) Client() Client {
	client := Client{Client: c.From}
	if own := c.Clients.Load().ServerName; own != "" {
		labels, under := strings.CutSuffix(c.serverName, own)
		if id, whole := strings.CutSuffix(labels, "."); under && whole {
			if client.BadID = !wire.IsClientID(id); !client.BadID {
				client.ID = id
			}
		}
	}
	return client
}

// admit judges one query. A reload may have changed the lists since the connection was let in.
func (c *Session) admit(client *Client) admit.Verdict {
	switch {
	case c.proxy.IsValid() && !c.Gate.IsProxy(c.proxy):
		c.DropProxied(c.proxy, ErrNotProxy)
		c.transport.Abort()
		return admit.Drop
	case c.header.Local:
		return admit.Pass
	case c.header.UDP:
		return c.Gate.Admit(client.Addr.Addr(), time.Now())
	}
	verdict := c.Gate.Check(client.Addr.Addr())
	switch {
	case verdict == admit.Pass, c.shared && c.Gate.MayForward(c.ClientAddr()): // others need the connection
	case verdict == admit.Drop:
		c.transport.Abort()
	case !c.denied.Load():
		c.Conns.markDenied(c)
	}
	return verdict
}

// turnDown returns the reply, if any, to a query that the Handler is not to see.
func (c *Session) turnDown(dst, packet []byte, verdict admit.Verdict) (reply []byte, outcome Outcome) {
	switch verdict {
	case admit.Drop:
		return nil, Denied
	case admit.Slip:
		reply = c.Handler.Truncate(dst, packet)
	case admit.Refuse:
		reply = c.Handler.Refuse(dst, packet)
	case admit.Pass:
		reply = c.Handler.reject(dst, packet, &badID)
	}
	if reply == nil {
		return nil, Ignored
	}
	return reply, Replied
}
