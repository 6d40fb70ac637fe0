// Package testenv builds a small internet to run shortstop in: three hosts in
// namespaces, with no way out.
//
//	Client                   Edge                      Servers
//	client0 ───── veth ───── edge0    uplink0 ── veth ── servers0
//	10.53.0.10 to .13        10.53.0.1                 the zone.Hierarchy,
//	fd53::10 to ::13         fd53::1                   NSD, Unbound
//
// The namespaces have no names, so they vanish with the process, and any number
// of networks can exist at once. All of this needs root.
//
// Programs use [NewNetwork], whose methods return errors. Tests use [New],
// which adds methods that fail the test, and cleans up by itself:
//
//	env := testenv.New(t)
//	env.Shortstop(t, testenv.XDP("native"))
//	reply := env.Ask(t, "www.alg13.example.", dns.TypeA, testenv.DO)
package testenv
