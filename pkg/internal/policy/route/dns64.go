package route

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// This file is DNS64. Bare section numbers are those of RFC 6147.

const (
	// dns64TTL bounds a synthesised record when no SOA does (§5.1.7).
	dns64TTL = 600
	// reservedOctet of an IPv6 address never holds a part of the IPv4 one (RFC 6052 §2.2).
	reservedOctet = 8
	// retryAAAA is how long an answer that hides a failure is reused.
	retryAAAA = 5
)

var (
	wellKnownPrefix = netip.MustParsePrefix("64:ff9b::/96")
	ip6Arpa         = wire.MustName("ip6.arpa")
)

// v4Octets returns the octets that hold the IPv4 address under a prefix.
func v4Octets(prefix netip.Prefix) (octets [4]int) {
	at := prefix.Bits() / 8
	for i := range octets {
		if at == reservedOctet {
			at++
		}
		octets[i], at = at, at+1
	}
	return octets
}

func embed(prefix netip.Prefix, v4 netip.Addr) netip.Addr {
	v6 := prefix.Addr().As16()
	for i, at := range v4Octets(prefix) {
		v6[at] = v4.As4()[i]
	}
	return netip.AddrFrom16(v6)
}

func extract(prefix netip.Prefix, v6 netip.Addr) (netip.Addr, bool) {
	if !prefix.Contains(v6) {
		return netip.Addr{}, false
	}
	var v4 [4]byte
	for i, at := range v4Octets(prefix) {
		v4[i] = v6.As16()[at]
	}
	return netip.AddrFrom4(v4), true
}

// synthesises is false for a client that validates by itself, which would
// refuse what we make (§5.5).
func (c *chainState) synthesises() bool {
	return c.DNS64.IsValid() && c.Class == wire.ClassIN && (!c.DNSSECOK || !c.task.CheckingDisabled)
}

// step64 is step, but where an AAAA question gets no usable address it makes
// some from the name's A records.
func (c *chainState) step64(q wire.Question, maySearch bool) (wire.AnswerStep, error) {
	if q.Type != wire.TypeAAAA || !c.synthesises() {
		return c.step(q, maySearch)
	}
	before := c.policy
	deadline := c.task.Deadline
	c.task.Deadline = deadline.Add(-resolve.Timeout / 2) // silence is a failure too (§5.1.3), and A needs time after it
	step, err := c.step(q, maySearch)
	c.task.Deadline = deadline
	if set := wire.FindType(step.Answer, wire.TypeAAAA); err == nil && set != nil && slices.ContainsFunc(set.Data, isMapped) {
		step = replaceData(step, *set, slices.DeleteFunc(slices.Clone(set.Data), isMapped)) // §5.1.4
	}
	isNoData := err == nil && len(step.Answer) == 0 && exists(q.Name, &step)
	if !isNoData && (!isOutage(err) || step.Route == wire.RouteScript || c.task.OutOfTime()) {
		return step, err
	}
	c.policy = before
	return c.fromA(q, step, err)
}

// fromA is given the denial or the failure of the AAAA question q.
func (c *chainState) fromA(q wire.Question, step wire.AnswerStep, err error) (wire.AnswerStep, error) {
	a, errA := c.step(wire.NewQuestion(q.Name, wire.TypeA), false)
	switch {
	case async.Pending(errA), errA != nil && err == nil && !errors.Is(errA, ErrNotLocal):
		return wire.AnswerStep{}, errA // §5.1.6
	case errA != nil:
		return step, err
	case err != nil && a.Status == wire.Secure:
		// A failure counts as a denial (§5.1.2), but in a signed zone only a proof does (§5.5).
		return step, err
	case err != nil:
		step = wire.AnswerStep{Expires: c.task.Second() + retryAAAA}
	}
	made, ok := c.synthesise(q.Name, &step, &a)
	if !ok {
		step.Expires = min(step.Expires, a.Expires)
		return step, err
	}
	c.traceRoute(q, "DNS64")
	return made, nil
}

// ConcernsDNS64 is false for a step that a Router has made, and that would be the same with any prefix or none.
func ConcernsDNS64(q wire.Question, step *wire.AnswerStep, maker *Router) bool {
	if q.Type != wire.TypeAAAA {
		return q.Type == wire.TypePTR && q.Name.Within(ip6Arpa)
	}
	set := wire.FindType(step.Answer, q.Type)
	_, isAlias := step.Alias(q.Type)
	// The maker may have synthesised these addresses, or have left out mapped ones.
	return !isAlias && (set == nil || maker.DNS64.IsValid() || slices.ContainsFunc(set.Data, isMapped))
}

func isMapped(data []byte) bool {
	addr, _ := netip.AddrFromSlice(data)
	return addr.Is4In6()
}

// isOutage tells the failures of servers from our own refusals.
func isOutage(err error) bool {
	refusals := []error{async.ErrPending, zonelimit.ErrBusy, ErrBogus, ErrDrop, ErrNotLocal, resolve.ErrNotCached}
	return err != nil && !slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) })
}

func (c *chainState) synthesise(name wire.Name, denial, a *wire.AnswerStep) (wire.AnswerStep, bool) {
	set := wire.FindType(a.Answer, wire.TypeA)
	if set == nil {
		return wire.AnswerStep{}, false
	}
	now, ttl := c.task.Second(), uint32(dns64TTL)
	if soa := wire.FindType(denial.Authority, wire.TypeSOA); soa != nil {
		ttl = remaining(denial, soa.TTL, now)
	}
	made := wire.NewRRset(name, wire.TypeAAAA, min(ttl, remaining(a, set.TTL, now)))
	for _, v4 := range set.Addrs() {
		// The well-known prefix is for global addresses alone (RFC 6052 §3.1).
		if !v4.IsUnspecified() && (c.DNS64 != wellKnownPrefix || !wire.IsPrivate(v4)) {
			made.Data = append(made.Data, embed(c.DNS64, v4).AsSlice())
		}
	}
	step := *a
	step.Answer, step.Authority, step.Local = []wire.RRset{made}, nil, false
	step.StoredAt, step.Expires, step.FixedTTL = now, min(a.Expires, denial.Expires), a.FixedTTL && denial.FixedTTL
	if !c.DNSSECOK || denial.Status != wire.Secure { // §5.5
		step.Status = withoutSecure(step.Status)
	}
	return step, len(made.Data) > 0
}

func remaining(step *wire.AnswerStep, ttl uint32, now wire.Time) uint32 {
	if step.FixedTTL {
		return ttl
	}
	return uint32(max(wire.Time(ttl)-max(now-step.StoredAt, 0), 0))
}

// reverse64 answers for the reverse name of a synthesised address with an alias
// for that of the IPv4 address (§5.3.1).
func (c *chainState) reverse64(q wire.Question, now wire.Time) (wire.AnswerStep, bool) {
	if q.Type != wire.TypePTR || !c.synthesises() {
		return wire.AnswerStep{}, false
	}
	v4, ok := extract(c.DNS64, reversed(q.Name))
	if !ok {
		return wire.AnswerStep{}, false
	}
	octets := v4.As4()
	target := wire.MustName(fmt.Sprintf("%d.%d.%d.%d.in-addr.arpa", octets[3], octets[2], octets[1], octets[0]))
	alias := wire.NewRRset(q.Name, wire.TypeCNAME, dns64TTL, []byte(target))
	return wire.AnswerStep{Answer: []wire.RRset{alias}, StoredAt: now, Expires: now + dns64TTL, FixedTTL: true}, true
}

// reversed returns the address of a whole name in ip6.arpa, else the zero Addr.
func reversed(name wire.Name) netip.Addr {
	var v6 [16]byte
	for i := range 2 * len(v6) {
		nibble, err := strconv.ParseUint(name.Label(), 16, 4)
		if err != nil || len(name.Label()) != 1 {
			return netip.Addr{}
		}
		v6[len(v6)-1-i/2] |= byte(nibble) << (i % 2 * 4)
		name = name.Parent()
	}
	if name != ip6Arpa {
		return netip.Addr{}
	}
	return netip.AddrFrom16(v6)
}
