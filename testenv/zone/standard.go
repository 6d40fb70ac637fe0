package zone

import (
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
)

// Sample is the text of every leaf zone of [Standard]. Beside these records,
// "ent" and "b.ent" are empty non-terminals, and "missing" does not exist.
var Sample = `
	@        MX     10 www
	www      A      192.0.2.1
	www      AAAA   2001:db8::1
	www      TXT    "hello"
	alias    CNAME  www
	dangling CNAME  missing
	*.wild   A      192.0.2.2
	a.b.ent  A      192.0.2.3
	moved    DNAME  @
	medium   TXT    ` + filler(900) + `
	huge     TXT    ` + filler(3000)

// filler returns TXT data of size bytes, a multiple of 100.
func filler(size int) string { return strings.Repeat(strings.Repeat("x", 99)+" ", size/100) }

// rsaKeys are made once, because each takes a noticeable time.
var rsaKeys = sync.OnceValue(func() map[uint8][]Key {
	keys := map[uint8][]Key{}
	for _, algorithm := range []uint8{dns.RSASHA256, dns.RSASHA512} {
		keys[algorithm] = []Key{NewKey(algorithm).KSK(), NewRSAKey(algorithm, 1024, UsualExponent).ZSK()}
	}
	return keys
})

// Standard returns a new hierarchy with these zones, each on a server of its own:
//
//	.  example.           algorithm 13, NSEC
//	test.                 algorithm 13, NSEC3 with opt-out
//	alg8.example.         and alg10, alg13, alg14, alg15: that algorithm, NSEC
//	nsec3.example.        NSEC3
//	unsigned.example.     insecure, proven by NSEC
//	bogus.example.        good keys, but no other signature verifies
//	expired.example.      signatures that ran out a week ago
//	unsigned.test.        insecure, proven by opt-out
//	glueless.test.        signed; its server is named in unsigned.example.
//
// Those below example. and test. hold the records of [Sample].
func Standard() *Hierarchy {
	h := NewHierarchy(Options{})
	h.Add("example.", "", Options{})
	h.Add("test.", "", Options{NSEC3: &NSEC3{OptOut: true}})

	spoiled := NewKey(dns.ECDSAP256SHA256).ZSK()
	spoiled.BadSignatures = true
	now := time.Now()

	h.Add("alg8.example.", Sample, Options{Keys: rsaKeys()[dns.RSASHA256]})
	h.Add("alg10.example.", Sample, Options{Keys: rsaKeys()[dns.RSASHA512]})
	h.Add("alg13.example.", Sample, Options{})
	h.Add("alg14.example.", Sample, Options{Keys: []Key{NewKey(dns.ECDSAP384SHA384)}})
	h.Add("alg15.example.", Sample, Options{Keys: []Key{NewKey(dns.ED25519)}})
	h.Add("nsec3.example.", Sample, Options{NSEC3: &NSEC3{}})
	h.Add("unsigned.example.", Sample, Options{Unsigned: true})
	h.Add("bogus.example.", Sample, Options{Keys: []Key{NewKey(dns.ECDSAP256SHA256).KSK(), spoiled}})
	// Validators allow for a wrong clock: Unbound, by up to a day.
	h.Add("expired.example.", Sample, Options{Inception: now.AddDate(0, 0, -37), Expiration: now.AddDate(0, 0, -7)})
	h.Add("unsigned.test.", Sample, Options{Unsigned: true})
	h.Add("glueless.test.", Sample, Options{}, h.NewServer("host.unsigned.example."))
	return h
}
