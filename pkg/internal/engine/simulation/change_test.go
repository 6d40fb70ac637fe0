package simulation

import (
	"time"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// A change is something that a zone's owner does.
type change struct {
	name string
	// abrupt says that what is cached may keep names from resolving until it expires.
	abrupt bool
	apply  func(w *world, z *domain)
}

var changes = []change{
	{"new records", false, func(w *world, z *domain) {
		for range 2 {
			label := pick(w.dice, changingLabels...)
			z.data[label] = w.records(label)
		}
	}},
	{"new DNAME", false, func(w *world, z *domain) { z.data["moved"] = w.dname() }},
	{"new denial chain", false, func(w *world, z *domain) {
		if optOut := z.current().optOut; optOut || w.oneIn(2) {
			z.options.NSEC3 = &zone.NSEC3{Salt: w.salt(), OptOut: optOut}
		} else {
			z.options.NSEC3 = nil
		}
	}},
	{"new keys", true, belowRoot(func(w *world, z *domain) { z.options.Keys = w.newKeys() })},
	{"signing on or off", true, belowRoot(func(_ *world, z *domain) { z.options.Unsigned = !z.options.Unsigned })},
	{"new server", true, belowRoot(func(w *world, z *domain) {
		z.leaveServers()
		z.servers = []*server{w.newServer(z)}
		w.publish(z.servers[0].home)
	})},
	{"last zone revoked or restored", true, func(w *world, _ *domain) {
		z := w.domains[len(w.domains)-1] // no other depends on it
		if z.revoked = !z.revoked; z.revoked {
			z.leaveServers()
		}
		w.publish(z)
		w.publish(z.parent)
	}},
}

// belowRoot makes a change that the parent must publish too.
func belowRoot(edit func(*world, *domain)) func(*world, *domain) {
	return func(w *world, z *domain) {
		if z.parent != nil {
			edit(w, z)
			w.publish(z.parent)
		}
	}
}

// leaveServers takes z off the servers that it shares. The others go on serving
// what they have, and must be forgotten when the delegation expires.
func (z *domain) leaveServers() {
	for _, s := range z.servers {
		if len(s.serves) > 1 {
			s.RemoveZone(z.origin)
			delete(s.serves, z)
		}
	}
}

// renewSignatures must run at least every maxPause.
func (w *world) renewSignatures() {
	for _, z := range w.domains {
		if time.Until(z.current().signedUntil) < maxPause*3/2 {
			w.publish(z)
		}
	}
}
