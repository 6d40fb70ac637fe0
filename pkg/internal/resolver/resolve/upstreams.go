package resolve

import (
	"errors"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// An Upstream is where questions about some names go: to a Group, to the servers
// of a Delegation in local data or, with neither, to the root.
type Upstream struct {
	Label      string // as in "forward zone corp.example."
	Zone       wire.Name
	Group      *forward.Group
	Delegation *scrub.Referral

	Stub     bool // the servers are authorities for Zone, not resolvers
	First    bool // referrals are followed, and failure falls back to iteration
	NoCache  bool
	Validate bool

	byRule bool
}

func (u *Upstream) String() string { return u.Label }

// Route says which kind of route u is.
func (u *Upstream) Route() wire.Route {
	switch {
	case u.byRule:
		return wire.RouteRule
	case u.Zone != wire.Root:
		return wire.RouteForwardZone
	case u.forwards():
		return wire.RouteForward
	default:
		return wire.RouteIterate
	}
}

func (u *Upstream) isRoot() bool { return u.Group == nil && u.Delegation == nil }

func (u *Upstream) forwards() bool { return u.Group != nil && !u.Stub }

// refers reports whether the NS set of cut in a reply may be a referral. A
// server that has recursed gives none (RFC 1034 §4.3.1), so there it is only a
// remark beside an answer or a denial (RFC 2308 §2.2).
func (u *Upstream) refers(msg *wire.Message, cut wire.Name) bool {
	switch {
	case len(msg.Answer) > 0 || u.Stub, cut == wire.Root && u.Zone != wire.Root:
		return true // scrubbing tells
	case cut.Below(u.Zone):
		return u.First || !msg.Flags.Has(wire.RA)
	}
	return msg.Flags&(wire.RA|wire.AA) == 0
}

// read scrubs a reply of the group. Steps that are routed elsewhere are dropped later on.
func (u *Upstream) read(msg *wire.Message, q wire.Question) (scrub.Reply, error) {
	zone := wire.Root // a denial's SOA may well be that of a zone above
	if u.Stub {
		zone = u.Zone
		if soa := wire.FindType(msg.Authority, wire.TypeSOA); soa != nil && zone.Within(soa.Name) {
			zone = soa.Name
		}
	}
	if ns := wire.FindType(msg.Authority, wire.TypeNS); ns != nil && !u.refers(msg, ns.Name) {
		plain := *msg
		plain.Authority = slices.DeleteFunc(slices.Clone(msg.Authority), func(set wire.RRset) bool { return set.Type == wire.TypeNS })
		msg = &plain
	}
	reply, err := scrub.Read(msg, q, zone)
	switch {
	case errors.Is(err, scrub.ErrEmpty):
		return scrub.Reply{Chain: []scrub.NamedStep{{Name: q.Name}}}, nil
	case reply.Referral != nil && (!u.Stub && !u.First || !reply.Referral.NS.Name.Within(u.Zone)):
		return scrub.Reply{}, errors.New("it gives a referral instead of an answer")
	}
	return reply, err
}

// A Rule sends the names that it matches to an upstream.
type Rule struct {
	Match    func(wire.Name) bool
	Upstream *Upstream
}

// Upstreams chooses the upstream of each question.
type Upstreams struct {
	rules []Rule
	zones map[wire.Name]*Upstream
	root  *Upstream
}

// NewUpstreams takes over the rules, and the forward and stub zones.
func NewUpstreams(rules []Rule, zones []*Upstream) Upstreams {
	us := Upstreams{rules, map[wire.Name]*Upstream{}, &Upstream{Label: "iteration from the root", Zone: wire.Root, Validate: true}}
	for _, rule := range rules {
		rule.Upstream.Zone, rule.Upstream.byRule = wire.Root, true
	}
	for _, up := range zones {
		us.zones[up.Zone] = up
	}
	return us
}

// For returns the first rule that matches, else the longest zone, else the root.
func (us *Upstreams) For(q wire.Question) *Upstream {
	home := q.AuthorityName()
	for _, rule := range us.rules {
		if rule.Match(home) {
			return rule.Upstream
		}
	}
	if _, up, ok := wire.LongestMatch(us.zones, home); ok {
		return up
	}
	return us.root
}

// Zone returns the longest forward or stub zone that name lies within, else the root.
func (us *Upstreams) Zone(name wire.Name) wire.Name {
	if zone, _, ok := wire.LongestMatch(us.zones, name); ok {
		return zone
	}
	return wire.Root
}

// IsRoot reports whether up stands for iteration from the root.
func (us *Upstreams) IsRoot(up *Upstream) bool { return up == us.root }
