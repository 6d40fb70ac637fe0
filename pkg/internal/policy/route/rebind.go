package route

import (
	"net"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

var (
	// privateZones never exist on the Internet, so a forwarder that knows them is a local one.
	privateZones = map[wire.Name]struct{}{wire.MustName("home.arpa"): {}, wire.MustName("internal"): {}, wire.MustName("local"): {}}
	// anyName is a question that only a route for all names takes.
	anyName = wire.NewQuestion(wire.MustName(`\000`), wire.TypeA)

	errRebinding = wire.Errorf(wire.EDEBlocked, "private address")
)

// isPrivateData judges an address under a NAT64 prefix by where it is translated to.
func (r *Router) isPrivateData(raw []byte) bool {
	addr, _ := netip.AddrFromSlice(raw)
	for _, prefix := range [...]netip.Prefix{r.DNS64, wellKnownPrefix} {
		if v4, ok := extract(prefix, addr); ok {
			return wire.IsPrivate(v4)
		}
	}
	return wire.IsPrivate(addr)
}

// stopRebinding strips private addresses from the step of a public name.
func (c *chainState) stopRebinding(q wire.Question, up *resolve.Upstream, step wire.AnswerStep) wire.AnswerStep {
	if _, _, private := wire.LongestMatch(privateZones, q.Name); private || up != c.Resolver.Upstreams.For(anyName) {
		return step
	}
	if _, isAlias := step.Alias(q.Type); isAlias {
		c.publicAlias = true
	}
	return c.stripPrivate(q, step)
}

// ConcernsRebinding reports whether rebind_protection has changed a step, or could.
func (r *Router) ConcernsRebinding(step *wire.AnswerStep) bool {
	return step.Cause == errRebinding || slices.ContainsFunc(step.Answer, func(set wire.RRset) bool {
		switch set.Type {
		case wire.TypeA, wire.TypeAAAA:
			return slices.ContainsFunc(set.Data, r.isPrivateData)
		case wire.TypeSVCB, wire.TypeHTTPS:
			return !slices.EqualFunc(r.withoutPrivateHints(&set), set.Data, slices.Equal)
		}
		return false
	})
}

// afterAlias keeps a public name from reaching private addresses by way of the
// names that everybody has for them, such as "localhost." and "10.0.0.1.".
func (c *chainState) afterAlias(q wire.Question, step wire.AnswerStep) wire.AnswerStep {
	if !c.publicAlias {
		return step
	}
	return c.stripPrivate(q, step)
}

func (c *chainState) stripPrivate(q wire.Question, step wire.AnswerStep) wire.AnswerStep {
	set := wire.FindType(step.Answer, q.Type)
	if set == nil {
		return step
	}
	var kept [][]byte
	switch q.Type {
	case wire.TypeA, wire.TypeAAAA:
		kept = slices.DeleteFunc(slices.Clone(set.Data), c.isPrivateData)
	case wire.TypeSVCB, wire.TypeHTTPS:
		kept = c.withoutPrivateHints(set)
	default:
		return step
	}
	if slices.EqualFunc(kept, set.Data, slices.Equal) {
		return step
	}
	c.traceRoute(q, "rebind_protection has stripped private addresses")
	if step = replaceData(step, *set, kept); len(kept) == 0 {
		step.Route = wire.RouteBlock
	}
	step.Cause = errRebinding
	return step
}

// replaceData returns a step that has other data in its set, or is a denial if there
// is none. No signature vouches for it.
func replaceData(step wire.AnswerStep, set wire.RRset, data [][]byte) wire.AnswerStep {
	set.Data, set.Sigs = data, nil
	step.Answer, step.Authority, step.Status = []wire.RRset{set}, nil, withoutSecure(step.Status)
	if len(data) == 0 {
		step.Answer, step.Authority = nil, []wire.RRset{wire.SyntheticSOA(set.Name, set.TTL)}
	}
	return step
}

func withoutSecure(status wire.Status) wire.Status {
	if status == wire.Secure {
		return wire.Indeterminate
	}
	return status
}

// withoutPrivateHints returns the data of an SVCB or HTTPS set. A record that
// can't be decoded is left out, since it may hide anything.
func (r *Router) withoutPrivateHints(set *wire.RRset) (kept [][]byte) {
	for i, rr := range set.RRs()[:len(set.Data)] {
		service, ok := rr.(*dns.SVCB)
		if https, isHTTPS := rr.(*dns.HTTPS); isHTTPS {
			service, ok = &https.SVCB, true
		}
		if !ok {
			continue
		}
		if !r.stripHints(service) {
			kept = append(kept, set.Data[i])
		} else if sets, err := wire.FromRRs(rr); err == nil {
			kept = append(kept, sets[0].Data[0])
		}
	}
	return kept
}

func (r *Router) stripHints(service *dns.SVCB) (changed bool) {
	var gone []dns.SVCBKey
	strip := func(key dns.SVCBKey, hints *[]net.IP) {
		before := len(*hints)
		*hints = slices.DeleteFunc(*hints, func(ip net.IP) bool { return r.isPrivateData(ip) })
		if changed = changed || len(*hints) < before; len(*hints) == 0 {
			gone = append(gone, key)
		}
	}
	for _, pair := range service.Value {
		switch pair := pair.(type) {
		case *dns.SVCBIPv4Hint:
			strip(pair.Key(), &pair.Hint)
		case *dns.SVCBIPv6Hint:
			strip(pair.Key(), &pair.Hint)
		}
	}
	isGone := func(key dns.SVCBKey) bool { return slices.Contains(gone, key) }
	service.Value = slices.DeleteFunc(service.Value, func(pair dns.SVCBKeyValue) bool {
		if mandatory, ok := pair.(*dns.SVCBMandatory); ok { // which may name no key that is missing (RFC 9460 §8)
			mandatory.Code = slices.DeleteFunc(mandatory.Code, isGone)
			return len(mandatory.Code) == 0
		}
		return isGone(pair.Key())
	})
	return changed
}
