package iterate

import (
	"hash/maphash"
	"math"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Forever is the end of a delegation that is configured.
const Forever wire.Time = math.MaxInt64

// A delegation is what is known of a zone cut, decoded once for all who pass it.
// Without records, it says that its name is no cut.
type delegation struct {
	// AnswerStep has the parent's NS set and its glue in Answer, and then perhaps the
	// child's own NS set with its addresses. Authority has the DS or its denial.
	wire.AnswerStep
	zone   wire.Name
	labels int

	addrs    []netip.AddrPort // the parent's glue, as far as it may be asked
	glueless []wire.Name      // the parent's servers that have none

	renewAt   wire.Time    // 0 for never
	renewedAt atomic.Int64 // when that was last called for
}

func (it *Iterator) decode(zone wire.Name, step wire.AnswerStep, d *delegation) {
	d.AnswerStep, d.zone, d.labels = step, zone, zone.Labels()
	parent, _ := d.servers()
	if len(parent) == 0 {
		return
	}
	for _, host := range parent[0].Targets() {
		addrs := glueFor(host, parent[1:])
		if d.addrs = it.appendServers(d.addrs, addrs); addrs == nil && len(d.glueless) < maxAddresses {
			d.glueless = append(d.glueless, host)
		}
	}
	d.addrs = slices.Clip(d.addrs)
	// Siblings end together with their parent, so each is due at its own point, from 80% to 90% of its life.
	if life := step.Expires - step.StoredAt; step.Expires != Forever && life >= 2 {
		spread := wire.Time(maphash.String(it.seed, string(zone)) % uint64(life/10+1))
		d.renewAt = step.Expires - max(life/10+spread, 1)
	}
}

// servers splits the delegation into the parent's part and the child's. Each
// starts with its NS set.
func (d *delegation) servers() (parent, child []wire.RRset) {
	for i := range d.Answer {
		if i > 0 && d.Answer[i].Type == wire.TypeNS {
			return d.Answer[:i], d.Answer[i:]
		}
	}
	return d.Answer, nil
}

// A ZoneCut is the closest known delegation above a name, from which a Walk goes on.
type ZoneCut struct {
	cut    *delegation // nil if no zone's servers are known
	labels int         // no cut lies below the zone down to this depth
}

// Found reports whether there is such a delegation.
func (p ZoneCut) Found() bool { return p.cut != nil }

// Zone returns the name of its zone, else the root.
func (p ZoneCut) Zone() wire.Name {
	if p.cut == nil {
		return wire.Root
	}
	return p.cut.zone
}

// RenewalDue reports, at most once a second, that the zone's delegation is near
// its end. It returns a moment that a delegation above must outlast to renew it.
func (p ZoneCut) RenewalDue(now wire.Time) (outlast wire.Time, due bool) {
	d := p.cut
	if d == nil || d.renewAt == 0 || now < d.renewAt || d.renewedAt.Load() == int64(now) {
		return 0, false
	}
	return d.Expires + (d.Expires - now), d.renewedAt.Swap(int64(now)) != int64(now)
}

// ConfiguredCut returns the cut of a delegation that is configured.
func (it *Iterator) ConfiguredCut(referral *scrub.Referral) ZoneCut {
	return it.cutOf(referral.NS.Name, wire.AnswerStep{Answer: setsOf(referral), Expires: Forever})
}

func setsOf(referral *scrub.Referral) []wire.RRset {
	return append([]wire.RRset{referral.NS}, referral.Glue...)
}

func (it *Iterator) cutOf(zone wire.Name, step wire.AnswerStep) ZoneCut {
	d := new(delegation)
	it.decode(zone, step, d)
	return ZoneCut{d, d.labels}
}

// ClosestCut finds the closest cached delegation of name that lies strictly below
// top, and that is still good at the moment until.
func (it *Iterator) ClosestCut(top, name wire.Name, now, until wire.Time) (p ZoneCut) {
	for ; len(name) > len(top); name = name.Parent() {
		if d := it.delegations.Find(cache.Delegation, name, wire.TypeNS, now); d != nil && until < d.Expires {
			if p.labels = max(p.labels, d.labels); len(d.Answer) > 0 {
				p.cut = d
				break
			}
		}
	}
	return p
}

// Descend caches a referral from a zone whose own delegation ends at until.
func (it *Iterator) Descend(epoch *cache.Epoch, now, until wire.Time, referral *scrub.Referral) ZoneCut {
	step, ttl := wire.AnswerStep{Answer: setsOf(referral), Authority: referral.Proof, StoredAt: now}, it.MaxTTL
	for _, set := range step.Answer {
		ttl = min(ttl, set.TTL)
	}
	step.Expires = min(now+wire.Time(ttl), until)
	it.store(epoch, referral.NS.Name, &step)
	return it.cutOf(referral.NS.Name, step)
}

func (it *Iterator) store(epoch *cache.Epoch, zone wire.Name, step *wire.AnswerStep) {
	if step.Expires > step.StoredAt {
		it.Cache.PutStep(epoch, cache.Delegation, zone, wire.TypeNS, step, cache.Authoritative)
	}
}

// DelegationProof returns, as an answer for DS that is not yet validated, what
// the cached referral to zone said of it.
func (it *Iterator) DelegationProof(zone wire.Name, now wire.Time) (wire.AnswerStep, bool) {
	cut, ok := it.Cache.Step(cache.Delegation, zone, wire.TypeNS)
	if !ok || now >= cut.Expires || len(cut.Answer) == 0 {
		return wire.AnswerStep{}, false
	}
	step := wire.AnswerStep{Authority: cut.Authority, StoredAt: cut.StoredAt, Expires: cut.Expires}
	if wire.FindType(cut.Authority, wire.TypeDS) != nil {
		step.Answer, step.Authority = cut.Authority, nil
	}
	for set := range step.Sets {
		step.Expires = min(step.Expires, step.StoredAt+wire.Time(set.TTL))
	}
	return step, now < step.Expires
}

// cacheChildServers notes servers that only the child lists, for when the parent's
// fail. They don't prolong the delegation.
func (w *Walk) cacheChildServers(msg *wire.Message) {
	cut := w.at.cut
	parent, child := cut.servers()
	if len(parent) == 0 || child != nil || cut.Expires == Forever || !msg.Flags.Has(wire.AA) {
		return
	}
	own := wire.Find(msg.Authority, cut.zone, wire.TypeNS)
	if own == nil {
		own = wire.Find(msg.Answer, cut.zone, wire.TypeNS)
	}
	if own == nil || !slices.ContainsFunc(own.Data, func(host []byte) bool { return !lists(&parent[0], host) }) {
		return
	}
	// The cut may have been replaced or revoked while we waited for the reply.
	cached, ok := w.it.Cache.Step(cache.Delegation, cut.zone, wire.TypeNS)
	if servers := scrub.OwnServers(msg, cut.zone, cut.zone); servers != nil && ok && cached.StoredAt == cut.StoredAt {
		step := cut.AnswerStep
		step.Answer = slices.Concat(parent, setsOf(servers))
		w.it.store(w.task.Epoch(), cut.zone, &step)
	}
}

func lists(ns *wire.RRset, host []byte) bool {
	return slices.ContainsFunc(ns.Data, func(listed []byte) bool { return string(listed) == string(host) })
}
