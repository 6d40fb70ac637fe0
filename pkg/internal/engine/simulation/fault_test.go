package simulation

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

var (
	// forgedAddr is in every forged A record, and the forger answers there.
	forgedAddr = netip.MustParseAddr("203.0.113.66")
	// poisonAddr is only in records that lie outside their sender's zones.
	poisonAddr = netip.MustParseAddr("192.0.2.66")

	forgersKey = zone.NewKey(dns.ED25519)
)

func isForged(rr dns.RR) bool {
	data := rdata(rr)
	return data == forgedAddr.String() || strings.Contains(data, "forged")
}

// A fault is a way for a server to misbehave, or for someone who spoofs its replies.
type fault struct {
	name string
	harm harm
	act  func(x *faultContext)
}

type harm int

const (
	withholds harm = iota // it says nothing false
	taints                // it says what is false, but a resolver can recover at once
	misleads              // where nothing is signed, it is believed until its TTL ends
)

// A faultPeriod is a time during which a server has a fault.
type faultPeriod struct {
	fault
	until time.Time
	oneIn int    // queries
	qtype uint16 // 0 for all
}

// A faultContext is an exchange that a fault may edit.
type faultContext struct {
	*zone.Exchange
	dice
	world   *world
	server  *server
	zone    *domain // the one that answers
	victims []question
}

var faults = []fault{
	{"loss", withholds, func(x *faultContext) { x.Reply = nil }},
	{"delay", withholds, func(x *faultContext) { x.Delay += time.Duration(x.IntN(5000)) * time.Millisecond }},
	{"truncation", withholds, func(x *faultContext) { zone.Truncate()(x.Exchange) }},
	{"error code", withholds, func(x *faultContext) { zone.Rcode(pick(x.dice, dns.RcodeServerFailure, dns.RcodeRefused))(x.Exchange) }},
	{"stripped records", taints, func(x *faultContext) {
		zone.Strip(pick(x.dice, dns.TypeRRSIG, dns.TypeRRSIG, dns.TypeDS), pick(x.dice, dns.TypeNSEC, dns.TypeNSEC3))(x.Exchange)
	}},
	{"raised TTLs", taints, func(x *faultContext) {
		for _, rr := range slices.Concat(x.Reply.Answer, x.Reply.Ns) {
			rr.Header().Ttl += 5000
		}
	}},
	{"padding", taints, pad},
	{"poison", misleads, poison},
	{"changed data", misleads, changeData},
	{"invented data", misleads, invent},
	{"false denial", misleads, deny},
	{"misplaced wildcard", misleads, misplaceWildcard},
	{"replay", misleads, func(x *faultContext) { x.sayAs(pick(x.dice, x.zone.versions...), x.Name, x.Type) }},
	{"hijack", misleads, func(x *faultContext) { x.refer(fmt.Sprint("@ NS forged\nforged A ", forgedAddr)) }},
	{"maze", misleads, maze},
}

func (x *faultContext) say(rcode int, answer, authority []dns.RR) {
	x.Reply.Rcode, x.Reply.Authoritative, x.Reply.Answer, x.Reply.Ns = rcode, true, answer, authority
}

// sayAs gives the true reply of some version to some question.
func (x *faultContext) sayAs(v *version, name string, qtype uint16) {
	other := v.Answer(name, qtype, true)
	x.say(other.Rcode, other.Answer, other.Ns)
	x.Reply.Authoritative, x.Reply.Extra, v.lastSent = other.Authoritative, other.Extra, time.Now()
}

// branch returns the name's ancestor just below the zone.
func (x *faultContext) branch() string {
	start, _ := dns.PrevLabel(x.Name, dns.CountLabel(x.zone.origin)+1)
	return x.Name[start:]
}

// refer delegates the branch as text says, with the proof that the true reply had.
func (x *faultContext) refer(text string) {
	if x.Name == x.zone.origin {
		return
	}
	zone.Strip(dns.TypeNS, dns.TypeSOA, dns.TypeA)(x.Exchange)
	x.Reply.Rcode, x.Reply.Authoritative, x.Reply.Answer = dns.RcodeSuccess, false, nil
	for _, rr := range zone.Parse(x.branch(), text) {
		if rr.Header().Rrtype == dns.TypeNS {
			x.Reply.Ns = append(x.Reply.Ns, rr)
		} else {
			x.Reply.Extra = append(x.Reply.Extra, rr)
		}
	}
}

// maze refers to servers that are each named in a branch with more such servers.
func maze(x *faultContext) {
	const depth = 6
	if strings.Count(x.branch(), "-") < depth {
		x.refer(fmt.Sprintf("@ NS ns.p-%[1]s\n@ NS ns.q-%[1]s\n@ NS ns.r-%[1]s", x.branch()))
	}
}

func changeData(x *faultContext) {
	for _, rr := range slices.Concat(x.Reply.Answer, x.Reply.Extra) {
		if x.oneIn(3) {
			continue // so that a true step may lead to a false one
		}
		switch rr := rr.(type) {
		case *dns.A:
			rr.A = forgedAddr.AsSlice()
		case *dns.TXT:
			rr.Txt = []string{"forged"}
		case *dns.CNAME:
			rr.Target = pick(x.dice, x.victims...).name
		case *dns.DNAME:
			rr.Target = pick(x.dice, x.world.domains...).origin
		case *dns.DNSKEY:
			*rr = *forgersKey.DNSKEY(rr.Hdr.Name)
		}
	}
}

// invent answers with a record that is unsigned, or signed by a key with no say in it.
func invent(x *faultContext) {
	var set []dns.RR
	switch x.Type {
	case dns.TypeA:
		set = zone.Parse(".", fmt.Sprint(x.Name, " A ", forgedAddr))
	case dns.TypeDNSKEY:
		set = []dns.RR{forgersKey.DNSKEY(x.Name)}
	case dns.TypeDS:
		set = []dns.RR{forgersKey.DS(x.Name)}
	default:
		set = zone.Parse(".", x.Name+" CNAME forged.")
	}
	sign := func(key zone.Key, signer string) {
		set = append(set, key.Sign(signer, set, time.Now(), time.Now().Add(time.Hour)))
	}
	switch other := pick(x.dice, x.world.domains...); {
	case x.oneIn(3):
	case x.oneIn(2) && !dns.IsSubDomain(other.origin, x.Name):
		sign(other.options.Keys[len(other.options.Keys)-1], other.origin)
	default:
		sign(forgersKey, pick(x.dice, x.zone.origin, x.zone.origin, x.Name))
	}
	x.say(dns.RcodeSuccess, set, nil)
}

// deny backs a denial with true proofs of other things, or with nothing.
func deny(x *faultContext) {
	var proofs []dns.RR
	for range x.IntN(4) {
		name := pick(x.dice, x.Name, under(pick(x.dice, askedLabels...), x.zone.origin), pick(x.dice, x.world.domains...).origin)
		if dns.IsSubDomain(x.zone.origin, name) {
			x.sayAs(x.server.serves[x.zone], name, dns.TypeMX)
			proofs = append(proofs, x.Reply.Ns...)
		}
	}
	x.say(pick(x.dice, dns.RcodeSuccess, dns.RcodeNameError), nil, dns.Dedup(proofs, nil))
}

// misplaceWildcard gives the wildcard's signed records to a name that it may not match.
func misplaceWildcard(x *faultContext) {
	matched, proofs := under("x.wild", x.zone.origin), x.Reply.Ns
	x.sayAs(x.server.serves[x.zone], matched, x.Type)
	for _, rr := range x.Reply.Answer {
		if rr.Header().Name == matched {
			rr.Header().Name = x.Name
		}
	}
	if x.oneIn(2) {
		x.Reply.Ns = proofs
	}
}

// pad adds unsigned records of the zone to a reply that is otherwise true.
func pad(x *faultContext) {
	if x.Reply.Authoritative {
		x.Reply.Ns = append(x.Reply.Ns, zone.Parse(x.zone.origin, "0 NSEC forged A\nforged SOA forged forged 1 1 1 1 300")...)
		x.Reply.Answer = append(x.Reply.Answer, zone.Parse(x.zone.origin, fmt.Sprint("padding A ", forgedAddr))...)
	}
}

// poison speaks of names in other servers' zones: as glue, as a referral, and as an alias's target.
func poison(x *faultContext) {
	address := func(name string) []dns.RR { return zone.Parse(".", fmt.Sprint(name, " A ", poisonAddr)) }
	for _, rr := range x.Reply.Ns {
		if ns, ok := rr.(*dns.NS); ok && !x.server.hasSayIn(ns.Ns) {
			x.Reply.Extra = append(x.Reply.Extra, address(ns.Ns)...)
		}
	}
	victims := slices.DeleteFunc(slices.Clone(x.victims), func(q question) bool { return x.server.hasSayIn(q.name) })
	if len(victims) == 0 {
		return
	}
	victim := pick(x.dice, victims...).name
	if i := slices.IndexFunc(victims, func(q question) bool { return !x.world.guards(q) }); i >= 0 && !x.oneIn(4) {
		victim = victims[i].name // validation would not save this one
	}
	if x.Reply.Authoritative && x.oneIn(2) {
		x.say(dns.RcodeSuccess, zone.Parse(".", x.Name+" CNAME "+victim), nil)
	}
	x.Reply.Answer = append(x.Reply.Answer, address(victim)...)
	x.Reply.Ns = append(x.Reply.Ns, zone.Parse(".", x.world.homeOf(victim, 0).origin+" NS "+victim)...)
	x.Reply.Extra = append(x.Reply.Extra, address(victim)...)
}
