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

// This file has the look-ups that others wait for: keys, and the addresses of servers.

// A trustedLink is one in a list of those that a resolution has fetched for its chains of trust.
type trustedLink struct {
	question wire.Question
	link     wire.Link
	next     *trustedLink
}

// Trusted returns a validated DS or DNSKEY link; see dnssec.Source.
func (t *Task) Trusted(q wire.Question) (*wire.Link, error) {
	kinds := [...]cache.Kind{cache.Data, cache.Hint}
	if q.Type == wire.TypeDS { // most come with referrals
		kinds = [...]cache.Kind{cache.Hint, cache.Data}
	}
	for _, kind := range kinds {
		if link := t.live(kind, q.Name, q.Type); link != nil && link.Status != wire.Indeterminate {
			return link, nil
		}
	}
	for known := t.trusted; known != nil; known = known.next {
		if known.question == q {
			return &known.link, nil
		}
	}
	link, err := t.fetchFor(forTrust, q)
	switch {
	case async.Pending(err):
		return nil, err
	case errors.Is(err, zonelimit.ErrBusy):
		return nil, fmt.Errorf("fetch %s: %w", q, err)
	case err != nil:
		return &wire.Link{Status: wire.Bogus, Note: wire.AsError(fmt.Errorf("fetch %s: %w", q, err))}, nil
	case link.Status == wire.Bogus: // perhaps only from here, as part of a loop
		return &link, nil
	}
	t.trusted = &trustedLink{q, link, t.trusted}
	return &t.trusted.link, nil
}

func (t *Task) fetchFor(why purpose, q wire.Question) (wire.Link, error) {
	up := t.resolver.Upstreams.For(q)
	return t.fetchLink(request{Question: q, purpose: why, up: up}, t.locate(q, up), true)
}

// live returns a cached link that has not expired, for reading only, or nil.
func (t *Task) live(kind cache.Kind, name wire.Name, typ wire.Type) *wire.Link {
	if link := t.resolver.infra.Find(kind, name, typ, t.Second()); link != nil && t.Second() < link.Expires {
		return link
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
		link := t.knownAddress(q.Name, q.Type)
		if link == nil {
			if whole := t.knownAddress(q.Name, cache.AnyType); whole != nil && holdsForAllTypes(whole) {
				link = whole
			}
		}
		if link == nil {
			fetched, err := t.fetchFor(forAddress, q)
			if err != nil {
				return nil, err
			}
			link = &fetched
		}
		target, isAlias := link.Alias(q.Type)
		if link.Rcode != wire.NoError {
			return nil, fmt.Errorf("%s does not exist", q.Name)
		} else if !isAlias {
			return addressesIn(link), nil
		}
		q.Name = target
	}
	return nil, fmt.Errorf("limit of %d CNAME links for a name server reached at %s", maxAliases, host)
}

// KnownAddresses returns the cached addresses of a server.
func (t *Task) KnownAddresses(host wire.Name) (addrs []netip.Addr) {
	for _, typ := range [...]wire.Type{wire.TypeA, wire.TypeAAAA} {
		if link := t.knownAddress(host, typ); link != nil {
			addrs = append(addrs, addressesIn(link)...)
		}
	}
	return addrs
}

func (t *Task) knownAddress(host wire.Name, typ wire.Type) *wire.Link {
	if link := t.live(cache.Data, host, typ); link != nil {
		return link
	}
	return t.live(cache.Hint, host, typ)
}

func addressesIn(link *wire.Link) []netip.Addr {
	if len(link.Answer) == 1 && link.Answer[0].Type != wire.TypeCNAME {
		return link.Answer[0].Addrs()
	}
	return nil
}
