package resolve_test

import (
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// replaying answers with what z truly says to another question.
func replaying(z *zone.Zone, name string, qtype uint16) zone.Hook {
	return zone.Rewrite(func(m *dns.Msg) {
		other := z.Answer(name, qtype, true)
		m.Rcode, m.Authoritative, m.Answer, m.Ns = other.Rcode, true, other.Answer, other.Ns
	})
}

// signedAs answers with an address that a key has signed in the name of signer.
func signedAs(key zone.Key, signer string) zone.Hook {
	return zone.Rewrite(func(m *dns.Msg) {
		forged := zone.Parse(".", m.Question[0].Name+" A 203.0.113.6")
		m.Rcode, m.Ns = dns.RcodeSuccess, nil
		forged = append(forged, key.Sign(signer, forged, time.Now(), time.Now().Add(time.Hour)))
		m.Answer = forged
	})
}

// A forgery tampers with the way to name, whose zone is z.
type forgery func(r *rig, z *zone.Zone) (name string)

func inReply(label string, hooks ...zone.Hook) forgery {
	return func(r *rig, z *zone.Zone) string {
		name := label + "." + z.Origin()
		r.hook(name, zone.For(name, dns.TypeA, hooks...))
		return name
	}
}

func byReplay(label, otherLabel string, otherType uint16) forgery {
	return func(r *rig, z *zone.Zone) string {
		return inReply(label, replaying(z, otherLabel+"."+z.Origin(), otherType))(r, z)
	}
}

// inParent takes the zone's DS away, so that its unsigned data might pass as insecure.
func inParent(hooks func(parent *zone.Zone, child string) zone.Hook) forgery {
	return func(r *rig, z *zone.Zone) string {
		r.hook("example.", zone.For(z.Origin(), 0, zone.Strip(dns.TypeDS)), zone.For(z.Origin(), dns.TypeDS, hooks(r.tree.ZoneOf("example."), z.Origin())))
		r.hook(z.Origin(), zone.Strip(dns.TypeRRSIG), forgeAddress)
		return "www." + z.Origin()
	}
}

var forgeries = map[string]forgery{
	"changed address":           inReply("www", forgeAddress),
	"stripped signature":        inReply("www", zone.Strip(dns.TypeRRSIG)),
	"bare NXDOMAIN":             inReply("www", zone.Rcode(dns.RcodeNameError)),
	"bare NODATA":               inReply("www", zone.Rcode(dns.RcodeSuccess)),
	"empty reply":               inReply("www", saying("", ""), withoutAA),
	"denial without proof":      inReply("missing", zone.Strip(dns.TypeNSEC, dns.TypeNSEC3)),
	"denial without signatures": inReply("missing", zone.Strip(dns.TypeRRSIG)),
	"wildcard without proof":    inReply("x.wild", zone.Strip(dns.TypeNSEC, dns.TypeNSEC3)),
	"unsigned DNAME":            inReply("www.moved", zone.Strip(dns.TypeRRSIG)),
	"NODATA as NXDOMAIN":        inReply("b.ent", zone.Rewrite(func(m *dns.Msg) { m.Rcode = dns.RcodeNameError })),
	"another name's NXDOMAIN":   byReplay("www", "wwv", dns.TypeA),
	"another type's NODATA":     byReplay("www", "www", dns.TypeMX),
	"denial of a wildcard":      byReplay("x.wild", "x.wild", dns.TypeMX),
	"signer is unsigned zone":   inReply("www", signedAs(zone.NewKey(dns.ED25519), "unsigned.example.")),
	"signer is no zone": func(r *rig, z *zone.Zone) string {
		return inReply("www", signedAs(zone.NewKey(dns.ED25519), "www."+z.Origin()))(r, z)
	},
	"signer is a sibling": func(r *rig, z *zone.Zone) string {
		return inReply("www", signedAs(r.tree.ZoneOf("alg15.example.").Keys()[0], "alg15.example."))(r, z)
	},
	"unknown algorithm": func(r *rig, z *zone.Zone) string { return inReply("www", signedAs(zone.NewKey(18), z.Origin()))(r, z) },
	"other keys": func(_ *rig, z *zone.Zone) string {
		z.SetKeys(zone.NewKey(dns.ECDSAP256SHA256))
		return "www." + z.Origin()
	},
	"invented delegation": func(r *rig, z *zone.Zone) string {
		name, evil := "www."+z.Origin(), r.tree.NewServer("evil.unsigned.example.")
		evil.AddZone(zone.New(name, "@ A 203.0.113.6", unsigned))
		return inReply("www", saying("", name+" NS "+evil.Name), withoutAA)(r, z)
	},
	"stripped DS": inParent(func(*zone.Zone, string) zone.Hook { return saying("", "") }),
	"another delegation's lack of DS": inParent(func(parent *zone.Zone, _ string) zone.Hook {
		return replaying(parent, "unsigned.example.", dns.TypeDS)
	}),
	"unsigned DS of an unknown algorithm": inParent(func(_ *zone.Zone, child string) zone.Hook {
		return saying(zone.NewKey(18).DS(child).String(), "")
	}),
	"DS aliased to an unsigned zone": inParent(func(_ *zone.Zone, child string) zone.Hook {
		return saying(child+" CNAME www.unsigned.example.", "")
	}),
}

func TestForgeryIsNeverServed(t *testing.T) {
	for _, origin := range []string{"alg13.example.", "nsec3.example."} {
		t.Run(origin, func(t *testing.T) {
			simulateEach(t, forgeries, func(r *rig, forge forgery) {
				r.cfg.AggressiveNSEC = false // which could give the true answer
				name := forge(r, r.tree.ZoneOf(origin))
				r.askA(name).fails("")
				r.askA(name).fails("")
				r.askA("www.alg15.example.").secure(true)
			})
		})
	}
}

func TestServersCNAMECannotOverruleItsDNAME(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hook("alg13.example.", zone.For("www.moved.alg13.example.", 0, zone.Rewrite(func(m *dns.Msg) {
			m.Answer = slices.DeleteFunc(slices.Clone(m.Answer), func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeCNAME })
			m.Answer = append(m.Answer, zone.Parse("alg13.example.", "www.moved CNAME x.wild")...)
		})))
		r.askA("www.moved.alg13.example.").gives(sampleAddr).secure(true)
	})
}

func TestDNAMEFromAboveCannotBypassATrustAnchor(t *testing.T) {
	simulate(t, func(r *rig) {
		const origin = "island.unsigned.example."
		island := r.tree.Add(origin, zone.Sample, zone.Options{})
		r.cfg.TrustAnchors = append(r.cfg.TrustAnchors, island.DS()[0].String())
		r.tree.ZoneOf("unsigned.test.").Add("www.island A 203.0.113.6")
		r.hook("unsigned.example.", saying("unsigned.example. DNAME unsigned.test.", ""))
		r.askA("www." + origin).fails("trust anchor")

		r.hook("unsigned.example.")
		time.Sleep(time.Minute)
		r.askSample(origin, true)
	})
}

// Any denial of a zone with costly NSEC3 passes as insecure, but a DS that is
// known to exist still binds the child.
func TestInsecureDenialOfKeysCannotUnsignAZone(t *testing.T) {
	simulate(t, func(r *rig) {
		parent := r.tree.Add("costly.example.", "", zone.Options{NSEC3: &zone.NSEC3{Iterations: 200}})
		r.tree.Add("child.costly.example.", zone.Sample, zone.Options{}, r.tree.ServerOf("costly.example."))
		r.hook("costly.example.", forgeAddress, zone.For("child.costly.example.", dns.TypeDNSKEY, replaying(parent, "missing.costly.example.", dns.TypeA)))
		r.askA("www.child.costly.example.").fails("DNSKEY")
	})
}
