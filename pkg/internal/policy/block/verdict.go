package block

import (
	"fmt"
	"net/netip"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An Action is what becomes of a question.
type Action uint8

// The actions.
const (
	None      Action = iota // no rule matches
	Pass                    // it resolves, whatever other rules say
	TCPOnly                 // as Pass, but not over UDP
	Drop                    // it gets no reply
	NXDomain                // this and the rest are answered by Verdict.Step
	NoData                  //
	Null                    // the addresses 0.0.0.0 and ::
	LocalData               // the records of the zone

	// The rules of lists, from the weakest to the strongest.
	listed
	excepted
	listedImportant
	exceptedImportant
)

func (a Action) String() string {
	return [...]string{
		"no rule", "allowed", "TCP only", "dropped", "blocked (NXDOMAIN)", "blocked (no data)", "blocked (null address)", "rewritten",
		"listed", "excepted", "listed", "excepted",
	}[a]
}

// A Verdict is the rule that decides a question.
type Verdict struct {
	Action Action
	// Provisional says that a rule for addresses would come first, so that the
	// question must be resolved and put to Blocker.ForAddresses.
	Provisional bool

	from *version // nil for the names that are always allowed
	line uint32
	rank int // how many zones come before the rule
}

// Matched reports whether any rule has a say, be it only an exception.
func (v Verdict) Matched() bool { return v.Action != None || v.from != nil }

// String names the action, the list and the line.
func (v Verdict) String() string {
	switch {
	case !v.Matched():
		return None.String()
	case v.from == nil:
		return "allowed by blocking.allow"
	case v.Action == None:
		return fmt.Sprintf("excepted by %s line %d", v.from.source.Name, v.line)
	}
	return fmt.Sprintf("%s by %s line %d", v.Action, v.from.source.Name, v.line)
}

// ForName judges a question before it is resolved. The allowed names come first,
// then the zones in their order, then all lists as one.
func (b *Blocker) ForName(q wire.Question) Verdict {
	if _, _, ok := wire.LongestMatch(b.opts.Allow, q.Name); ok {
		return Verdict{Action: Pass}
	}
	v, ancestors := Verdict{}, appendAncestors(make([]ancestor, 0, 8), q.Name)
	for ; v.rank < len(b.zones); v.rank++ {
		zone := b.zones[v.rank].current.Load()
		zone.names.match(ancestors, func(r rule) bool {
			v.Action, v.from, v.line = r.action, zone, r.line
			return false
		})
		if v.from != nil {
			return v
		}
		v.Provisional = v.Provisional || zone.addresses.Size() > 0 && (q.Type == wire.TypeA || q.Type == wire.TypeAAAA)
	}
	strongest := None
	for _, s := range b.lists {
		list := s.current.Load()
		list.names.match(ancestors, func(r rule) bool {
			if r.action > strongest {
				strongest, v.from, v.line = r.action, list, r.line
			}
			return true
		})
	}
	if strongest == listed || strongest == listedImportant {
		// Never provisional: to keep such names from any server is half the point of a list.
		v.Action, v.Provisional = b.opts.Response, false
	}
	return v
}

// ForAddresses settles a provisional verdict, given the addresses of the answer.
// In a zone the longest prefix wins, and then the lowest address.
func (b *Blocker) ForAddresses(v Verdict, addrs []netip.Addr) Verdict {
	for _, s := range b.zones[:v.rank] {
		zone := s.current.Load()
		var best netip.Prefix
		for _, addr := range addrs {
			for _, addr := range [...]netip.Addr{addr, addr.Unmap()} {
				prefix, r, ok := zone.addresses.LookupPrefixLPM(netip.PrefixFrom(addr, addr.BitLen()))
				if ok && (prefix.Bits() > best.Bits() || prefix.Bits() == best.Bits() && prefix.Addr().Less(best.Addr())) {
					best, v = prefix, Verdict{Action: r.action, from: zone, line: r.line}
				}
			}
		}
		if best.IsValid() {
			break
		}
	}
	v.Provisional = false
	return v
}

const (
	// blockedTTL is short, so that clients soon notice when a name is allowed again.
	blockedTTL = 60
	// cacheTTL is how long our caches keep a blocked answer. A change of a list flushes them.
	cacheTTL = 3600
)

// Step returns the answer of a verdict whose action is NXDomain or a later one.
func (v Verdict) Step(q wire.Question, now wire.Time) wire.AnswerStep {
	step := wire.AnswerStep{
		Cause:    wire.Errorf(wire.EDEBlocked, "%s:%d", v.from.source.tag(), v.line),
		StoredAt: now, Expires: now + cacheTTL, FixedTTL: true, Route: wire.RouteBlock,
	}
	switch {
	case v.Action == NXDomain:
		step.Rcode = wire.NXDomain
	case v.Action == Null && q.Type == wire.TypeA:
		step.Answer = []wire.RRset{wire.NewRRset(q.Name, q.Type, blockedTTL, netip.IPv4Unspecified().AsSlice())}
	case v.Action == Null && q.Type == wire.TypeAAAA:
		step.Answer = []wire.RRset{wire.NewRRset(q.Name, q.Type, blockedTTL, netip.IPv6Unspecified().AsSlice())}
	case v.Action == LocalData:
		step.Answer, step.Rcode = localData(v.from.records[v.line], q)
	}
	if step.Answer == nil {
		step.Authority = []wire.RRset{wire.SyntheticSOA(q.Name, blockedTTL)}
	}
	return step
}

func localData(sets []wire.RRset, q wire.Question) ([]wire.RRset, wire.Rcode) {
	set := sets[0] // a CNAME is alone
	if set.Type != wire.TypeCNAME {
		found := wire.FindType(sets, q.Type)
		if found == nil {
			return nil, wire.NoError
		}
		set = *found
	} else if target := set.Target(); target.Label() == "*" { // which stands for the name asked
		target, fits := q.Name.Rebase(wire.Root, target.Parent())
		if !fits {
			return nil, wire.YXDomain
		}
		set.Data = [][]byte{[]byte(target)}
	}
	set.Name = q.Name
	return []wire.RRset{set}, wire.NoError
}
