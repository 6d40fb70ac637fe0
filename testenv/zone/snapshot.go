package zone

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/miekg/dns"
)

// A snapshot is one version of a zone as it is served: the records that were given,
// and the keys, denial chain and signatures that follow from them.
type snapshot struct {
	origin  string
	options Options
	// nodes holds every name that exists; an empty non-terminal has no records.
	nodes       map[string][]dns.RR
	negativeTTL uint32
	chain       []chainEntry // sorted; empty if the zone is unsigned
	signatures  map[rrsetID]signatures
}

func newSnapshot(origin string, records map[string][]dns.RR, options Options) *snapshot {
	v := &snapshot{origin: origin, options: options, nodes: maps.Clone(records), signatures: map[rrsetID]signatures{}}
	soas := ofType(records[origin], dns.TypeSOA)
	if len(soas) != 1 {
		panic(fmt.Sprintf("zone: %s has %d SOA records", origin, len(soas)))
	}
	v.negativeTTL = min(soas[0].Header().Ttl, soas[0].(*dns.SOA).Minttl)

	for name := range records {
		for name != origin {
			if name = parent(name); !v.exists(name) {
				v.nodes[name] = nil
			}
		}
	}
	if !options.Unsigned {
		v.publishKeys()
		v.buildChain()
	}
	return v
}

func (v *snapshot) publishKeys() {
	for _, key := range v.options.Keys {
		if !key.Hidden {
			rr := key.DNSKEY(v.origin)
			rr.Hdr.Ttl = cmp.Or(v.options.KeyTTL, DefaultTTL)
			v.derive(rr)
		}
	}
}

// derive adds a record to the snapshot, leaving the zone's own slices alone.
func (v *snapshot) derive(rr dns.RR) {
	name := rr.Header().Name
	v.nodes[name] = append(slices.Clip(v.nodes[name]), rr)
}

func (v *snapshot) exists(name string) bool {
	_, ok := v.nodes[name]
	return ok
}

func (v *snapshot) has(name string, rrtype uint16) bool {
	return slices.ContainsFunc(v.nodes[name], func(rr dns.RR) bool { return rr.Header().Rrtype == rrtype })
}

func (v *snapshot) isCut(name string) bool { return name != v.origin && v.has(name, dns.TypeNS) }

// occluded reports whether name lies below a delegation or a DNAME.
func (v *snapshot) occluded(name string) bool {
	for name != v.origin {
		if name = parent(name); v.isCut(name) || v.has(name, dns.TypeDNAME) {
			return true
		}
	}
	return false
}

// authoritative reports whether an RRset is the zone's own, and not the child's.
func (v *snapshot) authoritative(name string, rrtype uint16) bool {
	return !v.occluded(name) && (!v.isCut(name) || rrtype == dns.TypeDS || rrtype == dns.TypeNSEC)
}

// signed returns a copy of an RRset, followed by its signatures if it has any.
func (v *snapshot) signed(name string, rrtype uint16) []dns.RR {
	rrset := ofType(v.nodes[name], rrtype)
	if len(rrset) == 0 || !v.authoritative(name, rrtype) {
		return copied(rrset)
	}
	return v.withSignatures(rrset)
}

func (v *snapshot) all() []dns.RR {
	records := v.signed(v.origin, dns.TypeSOA)
	for _, name := range slices.Sorted(maps.Keys(v.nodes)) {
		for _, rrtype := range typesOf(v.nodes[name]) {
			if rrtype != dns.TypeSOA {
				records = append(records, v.signed(name, rrtype)...)
			}
		}
	}
	if v.options.NSEC3 != nil { // NSEC3 owners are not nodes
		for _, entry := range v.chain {
			records = append(records, v.withSignatures([]dns.RR{entry.record})...)
		}
	}
	return records
}
