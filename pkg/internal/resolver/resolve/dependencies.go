package resolve

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// This file has the look-ups that others wait for: keys, and the addresses of name servers.

// A keyStep is one in a list of those that a resolution has fetched for its chains of trust.
type keyStep struct {
	question wire.Question
	step     wire.AnswerStep
	next     *keyStep
}

// ValidatedStep returns a DS or DNSKEY step; see dnssec.Source.
func (t *Task) ValidatedStep(q wire.Question) (*wire.AnswerStep, error) {
	kinds := [...]cache.Kind{cache.Data, cache.Hint}
	if q.Type == wire.TypeDS { // most come with referrals
		kinds = [...]cache.Kind{cache.Hint, cache.Data}
	}
	for _, kind := range kinds {
		if step := t.live(kind, q.Name, q.Type); step != nil && step.Status != wire.Indeterminate {
			return step, nil
		}
	}
	for known := t.keys; known != nil; known = known.next {
		if known.question == q {
			return &known.step, nil
		}
	}
	step, err := t.fetchFor(forTrust, q)
	switch {
	case async.Pending(err):
		return nil, err
	case errors.Is(err, zonelimit.ErrBusy):
		return nil, fmt.Errorf("fetch %s: %w", q, err)
	case err != nil:
		return &wire.AnswerStep{Status: wire.Bogus, Cause: wire.AsError(fmt.Errorf("fetch %s: %w", q, err))}, nil
	case step.Status == wire.Bogus: // perhaps only from here, as part of a loop
		return &step, nil
	}
	t.keys = &keyStep{q, step, t.keys}
	return &t.keys.step, nil
}

func (t *Task) fetchFor(kind requestKind, q wire.Question) (wire.AnswerStep, error) {
	up := t.resolver.Upstreams.For(q)
	if t.fellBack && up.First && kind == forTrust { // the group has only just failed
		up = t.resolver.Upstreams.root
	}
	return t.fetchStep(request{Question: q, kind: kind, up: up}, t.closestCut(q, up), true)
}

// live returns a cached step that has not expired, for reading only, or nil.
func (t *Task) live(kind cache.Kind, name wire.Name, typ wire.Type) *wire.AnswerStep {
	if step := t.resolver.keysAndAddrs.Find(kind, name, typ, t.Second()); step != nil && t.Second() < step.Expires {
		return step
	}
	return nil
}

// Addresses counts as waiting for the zone, whose servers may be slow to find.
func (f *fetch) Addresses(zone wire.Name, q wire.Question) ([]netip.Addr, error) {
	if !f.ticket.Held() {
		if err := f.admit(zonelimit.Request{Zone: zone}); err != nil {
			return nil, err
		}
	}
	addrs, err := f.ServerAddresses(q)
	if !async.Pending(err) {
		f.ticket.Release()
	}
	return addrs, err
}

// ServerAddresses resolves the name of a server. The result is not validated: a
// false address can do no more than a false reply, and the chain of trust may
// well need the very server that is sought.
func (t *Task) ServerAddresses(q wire.Question) ([]netip.Addr, error) {
	const maxAliases = 4 // RFC 2181 §10.3 allows none, but they are in use
	host := q.Name
	for range maxAliases + 1 {
		if local := t.resolver.LocalAddresses; local != nil {
			if addrs, ok := local(q); ok {
				return addrs, nil
			}
		}
		step := t.knownAddress(q.Name, q.Type)
		if step == nil {
			if whole := t.knownAddress(q.Name, cache.AnyType); whole != nil && holdsForAllTypes(whole) {
				step = whole
			}
		}
		if step == nil {
			fetched, err := t.fetchFor(forAddress, q)
			if err != nil {
				return nil, err
			}
			step = &fetched
		}
		target, isAlias := step.Alias(q.Type)
		if step.Rcode != wire.NoError {
			return nil, fmt.Errorf("%s does not exist", q.Name)
		} else if !isAlias {
			return addressesIn(step), nil
		}
		q.Name = target
	}
	return nil, fmt.Errorf("limit of %d CNAME links for a name server reached at %s", maxAliases, host)
}

// KnownAddresses returns the cached addresses of a server.
func (t *Task) KnownAddresses(host wire.Name) (addrs []netip.Addr) {
	for _, typ := range [...]wire.Type{wire.TypeA, wire.TypeAAAA} {
		if step := t.knownAddress(host, typ); step != nil {
			addrs = append(addrs, addressesIn(step)...)
		}
	}
	return addrs
}

func (t *Task) knownAddress(host wire.Name, typ wire.Type) *wire.AnswerStep {
	if step := t.live(cache.Data, host, typ); step != nil {
		return step
	}
	return t.live(cache.Hint, host, typ)
}

func addressesIn(step *wire.AnswerStep) []netip.Addr {
	if len(step.Answer) == 1 && step.Answer[0].Type != wire.TypeCNAME {
		return step.Answer[0].Addrs()
	}
	return nil
}
