package zone

import (
	"crypto/sha1"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

// A chainEntry is one NSEC or NSEC3 record of the denial chain.
type chainEntry struct {
	key    string // the position in the chain
	name   string // the name that it speaks of
	record dns.RR
}

func (v *snapshot) chainKey(name string) string {
	if p := v.options.NSEC3; p != nil {
		return dns.HashName(name, dns.SHA1, p.Iterations, p.Salt)
	}
	return sortKey(name)
}

func (v *snapshot) buildChain() {
	p := v.options.NSEC3
	if p != nil {
		v.derive(&dns.NSEC3PARAM{
			Hdr:  header(v.origin, dns.TypeNSEC3PARAM, v.negativeTTL),
			Hash: dns.SHA1, Iterations: p.Iterations, SaltLength: uint8(len(p.Salt) / 2), Salt: p.Salt,
		})
	}
	for name := range v.chainedNames() {
		v.chain = append(v.chain, chainEntry{key: v.chainKey(name), name: name})
	}
	slices.SortFunc(v.chain, func(a, b chainEntry) int { return strings.Compare(a.key, b.key) })

	for i := range v.chain {
		this, next := &v.chain[i], v.chain[(i+1)%len(v.chain)]
		if p != nil {
			this.record = v.nsec3(*this, next)
			continue
		}
		this.record = &dns.NSEC{
			Hdr:        header(this.name, dns.TypeNSEC, v.negativeTTL),
			NextDomain: next.name, TypeBitMap: v.bitmap(this.name),
		}
		v.derive(this.record)
	}
}

func (v *snapshot) nsec3(this, next chainEntry) *dns.NSEC3 {
	p := v.options.NSEC3
	rr := &dns.NSEC3{
		Hdr:  header(under(strings.ToLower(this.key), v.origin), dns.TypeNSEC3, v.negativeTTL),
		Hash: dns.SHA1, Iterations: p.Iterations, SaltLength: uint8(len(p.Salt) / 2), Salt: p.Salt,
		HashLength: sha1.Size, NextDomain: next.key, TypeBitMap: v.bitmap(this.name),
	}
	if p.OptOut {
		rr.Flags = 1
	}
	return rr
}

// chainedNames returns the names that get an entry. NSEC3 adds empty
// non-terminals, and with opt-out leaves out insecure delegations (RFC 5155 §7.1).
func (v *snapshot) chainedNames() map[string]bool {
	p := v.options.NSEC3
	names := map[string]bool{}
	for name, records := range v.nodes {
		optedOut := p != nil && p.OptOut && v.isCut(name) && !v.has(name, dns.TypeDS)
		if len(records) == 0 || optedOut || v.occluded(name) {
			continue
		}
		names[name] = true
		for p != nil && name != v.origin {
			name = parent(name)
			names[name] = true
		}
	}
	return names
}

// bitmap returns the types that the entry of name lists.
func (v *snapshot) bitmap(name string) []uint16 {
	types := typesOf(v.nodes[name])
	if v.options.NSEC3 == nil {
		types = append(types, dns.TypeNSEC)
	}
	types = slices.DeleteFunc(types, func(t uint16) bool { return t != dns.TypeNS && !v.authoritative(name, t) })
	if slices.ContainsFunc(types, func(t uint16) bool { return v.authoritative(name, t) }) {
		types = append(types, dns.TypeRRSIG)
	}
	slices.Sort(types)
	return types
}

// find returns the signed entry that matches name or, failing that, covers it.
func (v *snapshot) find(name string) (records []dns.RR, matches bool) {
	if len(v.chain) == 0 {
		return nil, true
	}
	i, matches := slices.BinarySearchFunc(v.chain, v.chainKey(name), func(l chainEntry, key string) int {
		return strings.Compare(l.key, key)
	})
	if !matches {
		i = (i + len(v.chain) - 1) % len(v.chain)
	}
	return v.withSignatures([]dns.RR{v.chain[i].record}), matches
}

// prove returns the records that show which types name has, or that it does
// not exist, and the closest encloser that they prove (RFC 4035 §3.1.3, RFC 5155 §7.2).
func (v *snapshot) prove(name string) (proof []dns.RR, encloser string) {
	proof, matches := v.find(name)
	if v.options.NSEC3 == nil {
		for !v.exists(name) {
			name = parent(name)
		}
		return proof, name
	}
	var nextCloser []dns.RR
	for !matches {
		name, nextCloser = parent(name), proof
		proof, matches = v.find(name)
	}
	return append(proof, nextCloser...), name
}
