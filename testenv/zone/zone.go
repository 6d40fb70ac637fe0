package zone

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
)

// Options say how a zone is signed. The zero value means one new key of
// algorithm 13, NSEC, and signatures that are valid whenever they are asked for.
type Options struct {
	Unsigned bool
	Keys     []Key
	NSEC3    *NSEC3 // nil for NSEC

	// The signatures' validity. Left zero, it runs from an hour before the
	// signing to 30 days after, and signatures are renewed daily.
	Inception, Expiration time.Time

	KeyTTL uint32 // of the DNSKEY RRset; 0 means DefaultTTL
}

// NSEC3 holds the parameters of RFC 5155.
type NSEC3 struct {
	Iterations uint16
	Salt       string // in hex
	OptOut     bool
}

// A Zone is a set of records under one origin. Each RRset is signed when it is
// first asked for, so a large zone starts at once.
type Zone struct {
	origin    string
	defaultNS bool // the text had no NS records at the apex

	mu       sync.Mutex
	options  Options
	records  map[string][]dns.RR // by canonical owner
	snapshot *snapshot           // nil after a change
}

// New builds a zone from text as [Parse] reads it. It supplies an SOA and an
// NS record where the text has none.
func New(origin, text string, options Options) *Zone {
	z := &Zone{origin: canonical(origin), records: map[string][]dns.RR{}}
	z.Configure(func(o *Options) { *o = options })
	z.Add(text)
	if len(ofType(z.records[z.origin], dns.TypeSOA)) == 0 {
		z.Add(fmt.Sprintf("@ SOA ns hostmaster 1 3600 600 86400 %d", DefaultTTL))
	}
	if z.defaultNS = len(ofType(z.records[z.origin], dns.TypeNS)) == 0; z.defaultNS {
		z.Add("@ NS ns")
	}
	return z
}

// Origin returns the zone's name, in lower case and with the final dot.
func (z *Zone) Origin() string { return z.origin }

// Add adds the records in text.
func (z *Zone) Add(text string) { z.AddRecords(Parse(z.origin, text)...) }

// AddRecords adds records, and ignores those that the zone already has.
func (z *Zone) AddRecords(records ...dns.RR) {
	z.change(func() { z.add(records) })
}

// Replace swaps whole RRsets for those in text, in one step.
func (z *Zone) Replace(text string) {
	records := Parse(z.origin, text)
	z.change(func() {
		for _, rr := range records {
			z.remove(canonical(rr.Header().Name), rr.Header().Rrtype)
		}
		z.add(records)
	})
}

// Remove deletes the given types at a full name, or with no types all of its records.
func (z *Zone) Remove(name string, types ...uint16) {
	z.change(func() { z.remove(z.owner(name), types...) })
}

// Configure changes how the zone is signed. The parent's DS records stay as
// they are until [Hierarchy.UpdateDS].
func (z *Zone) Configure(edit func(*Options)) {
	z.change(func() {
		edit(&z.options)
		z.options.Keys = slices.Clone(z.options.Keys) // the caller may share them between zones
		if !z.options.Unsigned && len(z.options.Keys) == 0 {
			z.options.Keys = []Key{NewKey(dns.ECDSAP256SHA256)}
		}
	})
}

// SetKeys replaces the zone's keys: one step of a key roll.
func (z *Zone) SetKeys(keys ...Key) {
	z.Configure(func(o *Options) { o.Keys = keys })
}

// Keys returns the zone's keys, and none if it is unsigned.
func (z *Zone) Keys() []Key {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.options.Unsigned {
		return nil
	}
	return slices.Clone(z.options.Keys)
}

// DS returns the records that the parent should hold, which also serve as trust anchors.
func (z *Zone) DS() []dns.RR {
	var records []dns.RR
	for _, key := range z.Keys() {
		if key.Flags&(dns.SEP|dns.REVOKE) == dns.SEP {
			records = append(records, key.DS(z.origin))
		}
	}
	return records
}

// RRset returns the records of one full name and type, followed by their signatures.
func (z *Zone) RRset(name string, rrtype uint16) []dns.RR {
	return read(z, func(v *snapshot) []dns.RR { return v.signed(z.owner(name), rrtype) })
}

// Sign returns rrset followed by the zone's signatures over it, without adding
// it to the zone. With it a hook can tell a lie that validates.
func (z *Zone) Sign(rrset ...dns.RR) []dns.RR {
	return read(z, func(v *snapshot) []dns.RR { return append(copied(rrset), v.sign(rrset)...) })
}

// Records returns the whole signed zone, the SOA first.
func (z *Zone) Records() []dns.RR { return read(z, (*snapshot).all) }

// Text returns the whole signed zone as a zone file.
func (z *Zone) Text() string { return format(z.Records()) }

func (z *Zone) change(edit func()) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.snapshot = nil
	edit()
}

// read calls f with the zone locked and its snapshot current.
func read[T any](z *Zone, f func(*snapshot) T) T {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.snapshot == nil {
		z.snapshot = newSnapshot(z.origin, z.records, z.options)
	}
	return f(z.snapshot)
}

// owner returns the canonical form of a name that must be in the zone.
func (z *Zone) owner(name string) string {
	name = canonical(name)
	if !dns.IsSubDomain(z.origin, name) {
		panic(fmt.Sprintf("zone: %s is outside %s", name, z.origin))
	}
	return name
}

func (z *Zone) add(records []dns.RR) {
	for _, rr := range copied(records) {
		name := z.owner(rr.Header().Name)
		rr.Header().Name = name
		if !contains(z.records[name], rr) {
			z.records[name] = append(z.records[name], rr)
		}
	}
}

func (z *Zone) remove(name string, types ...uint16) {
	z.records[name] = slices.DeleteFunc(z.records[name], func(rr dns.RR) bool {
		return len(types) == 0 || slices.Contains(types, rr.Header().Rrtype)
	})
	if len(z.records[name]) == 0 {
		delete(z.records, name)
	}
}
