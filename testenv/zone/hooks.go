package zone

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
)

// An Exchange is a query and what the server is about to do with it.
type Exchange struct {
	Query

	Raw     [][]byte      // sent as they are, a message each, before Reply
	Reply   *dns.Msg      // starts as the correct reply; nil sends none
	MaxSize int           // a longer Reply loses its records and gets TC
	Delay   time.Duration // before anything is sent

	// Close ends a TCP connection, CloseDelay after the messages are sent.
	Close      bool
	CloseDelay time.Duration
}

// A Hook makes a server misbehave by editing the exchange. Hooks of different
// queries run concurrently.
type Hook func(x *Exchange)

// Drop sends no reply.
func Drop() Hook { return func(x *Exchange) { x.Reply = nil } }

// Delay holds the reply back. Other queries go on meanwhile.
func Delay(d time.Duration) Hook { return func(x *Exchange) { x.Delay += d } }

// Rewrite edits the reply, unless an earlier hook has dropped it.
func Rewrite(edit func(reply *dns.Msg)) Hook {
	return func(x *Exchange) {
		if x.Reply != nil {
			edit(x.Reply)
		}
	}
}

// Rcode replies with rcode and no records. Only NOERROR and NXDOMAIN keep AA.
func Rcode(rcode int) Hook {
	return Rewrite(func(m *dns.Msg) {
		stripRecords(m)
		m.Rcode = rcode
		m.Authoritative = rcode == dns.RcodeSuccess || rcode == dns.RcodeNameError
	})
}

// Strip removes the records of the given types from every section.
func Strip(types ...uint16) Hook {
	unwanted := func(rr dns.RR) bool { return slices.Contains(types, rr.Header().Rrtype) }
	return Rewrite(func(m *dns.Msg) {
		for _, section := range []*[]dns.RR{&m.Answer, &m.Ns, &m.Extra} {
			*section = slices.DeleteFunc(*section, unwanted)
		}
	})
}

// Truncate sets TC on every UDP reply, however short.
func Truncate() Hook { return OverUDP(func(x *Exchange) { x.MaxSize = 0 }) }

// Oversize ignores the UDP size that the client asked for.
func Oversize() Hook { return func(x *Exchange) { x.MaxSize = dns.MaxMsgSize } }

// Mangle sends what edit makes of the packed reply, in its place.
func Mangle(edit func(packet []byte) []byte) Hook {
	return func(x *Exchange) {
		if x.Reply != nil {
			x.Raw, x.Reply = append(x.Raw, edit(x.packReply())), nil
		}
	}
}

// Spoof sends an edited copy of the reply ahead of the true one.
func Spoof(edit func(forged *dns.Msg)) Hook {
	return func(x *Exchange) {
		if x.Reply != nil {
			forged := x.Reply.Copy()
			edit(forged)
			x.Raw = append(x.Raw, must(forged.Pack()))
		}
	}
}

// RejectEDNS answers a query that has an OPT record with a bare FORMERR header.
func RejectEDNS() Hook {
	return When(func(q Query) bool { return q.Msg.IsEdns0() != nil }, func(x *Exchange) {
		x.Reply = &dns.Msg{MsgHdr: dns.MsgHdr{Id: x.Msg.Id, Response: true, Rcode: dns.RcodeFormatError}}
	})
}

// CloseAfter ends a TCP connection d after a reply.
func CloseAfter(d time.Duration) Hook {
	return func(x *Exchange) { x.Close, x.CloseDelay = true, d }
}

// When runs hooks on the queries that match.
func When(match func(Query) bool, hooks ...Hook) Hook {
	return func(x *Exchange) {
		if match(x.Query) {
			for _, hook := range hooks {
				hook(x)
			}
		}
	}
}

// For runs hooks on the queries for name and qtype, by the rules of [Query.Is].
func For(name string, qtype uint16, hooks ...Hook) Hook {
	return When(func(q Query) bool { return q.Is(name, qtype) }, hooks...)
}

// OverUDP runs hooks on the queries that came by UDP.
func OverUDP(hooks ...Hook) Hook { return When(func(q Query) bool { return !q.TCP }, hooks...) }

// First runs hooks on the first n queries that reach it.
func First(n int, hooks ...Hook) Hook {
	var seen atomic.Int64
	return When(func(Query) bool { return seen.Add(1) <= int64(n) }, hooks...)
}

func (x *Exchange) packets() [][]byte {
	if x.Reply == nil {
		return x.Raw
	}
	return append(x.Raw, x.packReply())
}

func (x *Exchange) packReply() []byte {
	if packet := must(x.Reply.Pack()); len(packet) <= x.MaxSize {
		return packet
	}
	stripRecords(x.Reply)
	x.Reply.Truncated = true
	return must(x.Reply.Pack())
}

func stripRecords(m *dns.Msg) {
	m.Answer, m.Ns, m.Extra = nil, nil, ofType(m.Extra, dns.TypeOPT)
}
