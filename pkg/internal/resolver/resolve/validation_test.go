package resolve_test

import (
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// everyKey lists the queries that have packed answers of their own.
var everyKey = [][]testenv.QueryOption{nil, {testenv.DO}, {testenv.CD}, {testenv.DO, testenv.CD}}

func signedBy(keys ...zone.Key) zone.Options { return zone.Options{Keys: keys} }

// askSample asks for each kind of answer that zone.Sample holds.
func (r *rig) askSample(origin string, secure bool) {
	r.Helper()
	r.askA("www." + origin).gives(sampleAddr).secure(secure)
	r.askA("alias." + origin).gives(sampleAddr).secure(secure)
	r.askA("www.moved." + origin).gives(sampleAddr).secure(secure)
	r.askA("x.y.wild." + origin).gives("192.0.2.2").secure(secure)
	r.askA("missing." + origin).denies(dns.RcodeNameError).secure(secure)
	r.askA("dangling." + origin).denies(dns.RcodeNameError).secure(secure)
	r.askA("gone.moved." + origin).denies(dns.RcodeNameError).secure(secure)
	r.askA("b.ent." + origin).denies(dns.RcodeSuccess).secure(secure)
	r.ask("www."+origin, dns.TypeMX).denies(dns.RcodeSuccess).secure(secure)
	r.ask("www."+origin, dns.TypeDS).denies(dns.RcodeSuccess).secure(secure)
	r.ask("z.wild."+origin, dns.TypeMX).denies(dns.RcodeSuccess).secure(secure)
	r.ask("alias."+origin, dns.TypeCNAME).gives("www." + origin).secure(secure)
}

func TestEveryKindOfAnswerGetsItsZonesStatus(t *testing.T) {
	simulateEach(t, map[string]bool{"from proofs": true, "from servers": false}, func(r *rig, aggressive bool) {
		r.cfg.AggressiveNSEC = aggressive
		for _, origin := range []string{"alg8", "alg10", "alg13", "alg14", "alg15", "nsec3"} {
			r.askSample(origin+".example.", true)
		}
		r.askSample("glueless.test.", true)
		r.askSample("unsigned.example.", false)
		r.askSample("unsigned.test.", false)
	})
}

func TestUnusualRSAKeysValidate(t *testing.T) {
	simulateEach(t, map[string]zone.Key{
		"algorithm 5":   zone.NewRSAKey(dns.RSASHA1, 1024, zone.UsualExponent),
		"algorithm 7":   zone.NewRSAKey(dns.RSASHA1NSEC3SHA1, 1024, zone.UsualExponent),
		"wide exponent": zone.NewRSAKey(dns.RSASHA256, 1024, zone.WideExponent),
		"1024 bits":     zone.NewRSAKey(dns.RSASHA256, 1024, zone.UsualExponent),
		"512 bits":      zone.NewRSAKey(dns.RSASHA256, 512, zone.UsualExponent),
	}, func(r *rig, key zone.Key) {
		r.tree.Add("rsa.example.", zone.Sample, signedBy(key))
		r.askSample("rsa.example.", true)
	})
}

func TestUnknownAlgorithmIsInsecureOnlyOnItsOwn(t *testing.T) {
	simulate(t, func(r *rig) {
		unknown, known := zone.NewKey(18), zone.NewKey(dns.ED25519)
		r.tree.Add("alone.example.", zone.Sample, signedBy(unknown))
		r.askSample("alone.example.", false)
		r.tree.Add("both.example.", zone.Sample, signedBy(unknown, known))
		r.askSample("both.example.", true)
		r.tree.Add("stripped.example.", zone.Sample, signedBy(unknown, known.KSK()))
		r.askA("www.stripped.example.").fails("supported algorithm")
	})
}

func TestOptOutVouchesOnlyForWhatIsSigned(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.ZoneOf("test.").Add("www A " + sampleAddr)
		r.askA("www.test.").gives(sampleAddr).secure(true)
		r.ask("www.test.", dns.TypeMX).denies(dns.RcodeSuccess).secure(true)
		r.askA("late.test.").denies(dns.RcodeNameError).secure(false)
		r.tree.Add("later.test.", zone.Sample, unsigned)
		r.askA("www.later.test.").gives(sampleAddr).secure(false)
	})
}

func TestDSIsAskedOfTheParent(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.ZoneOf("unsigned.example.").Add("out CNAME www.alg13.example.")
		r.askA("out.unsigned.example.").gives(sampleAddr)
		got := r.ask("alg13.example.", dns.TypeDS).secure(true)
		got.check(len(got.Answer) == 1, "the DS record")
		r.ask("unsigned.example.", dns.TypeDS).denies(dns.RcodeSuccess).secure(true)
		r.saw(&r.tree.ServerOf("alg13.example.").Log, 0, "", dns.TypeDS)
	})
}

func TestZonesThatShareAServerValidate(t *testing.T) {
	simulate(t, func(r *rig) {
		shared := r.tree.ServerOf("example.")
		r.tree.Add("child.example.", zone.Sample, zone.Options{}, shared)
		r.tree.Add("plain.child.example.", zone.Sample, unsigned, shared)
		r.tree.Add("grandchild.alg13.example.", zone.Sample, zone.Options{}, shared)
		r.askSample("plain.child.example.", false)
		r.askSample("child.example.", true)
		r.askSample("grandchild.alg13.example.", true)
	})
}

func TestEachStepOfAChainIsValidatedInItsOwnZone(t *testing.T) {
	type chainCase struct {
		from, to string
		secure   bool
	}
	simulateEach(t, map[string]chainCase{
		"signed to unsigned":          {"alg13.example.", "unsigned.example.", false},
		"unsigned to signed wildcard": {"unsigned.example.", "alg13.example.", false},
		"signed to signed wildcard":   {"alg13.example.", "nsec3.example.", true},
	}, func(r *rig, c chainCase) {
		r.tree.ZoneOf(c.from).Add("*.out CNAME x.wild." + c.to + "\nbad CNAME www.bogus.example.")
		r.askA("cold.out." + c.from).gives("192.0.2.2").secure(c.secure)
		r.askA("warm.out." + c.from).gives("192.0.2.2").secure(c.secure)
		r.askA("x.wild." + c.to).secure(c.to != "unsigned.example.")
		r.askA("bad." + c.from).fails("www.bogus.example.")
	})
}

func TestFlagsDecideWhatAClientSees(t *testing.T) {
	simulate(t, func(r *rig) {
		noAD := func(q *testenv.Query) { q.Msg.AuthenticatedData = false }
		plain := r.askA("x.wild.alg13.example.", noAD).secure(false)
		plain.check(len(plain.Answer) == 1 && len(plain.Ns) == 0, "no DNSSEC records")
		signed := r.askA("x.wild.alg13.example.", noAD, testenv.DO).secure(true)
		signed.check(len(signed.Answer) == 2 && len(signed.Ns) == 2, "a signature and a signed proof")

		for range 2 {
			r.askA("www.bogus.example.", testenv.CD).gives(sampleAddr).secure(false)
			r.askA("www.bogus.example.").fails("does not match").notes(wire.EDEBogus)
		}
		r.askA("www.expired.example.").fails("expired at").notes(wire.EDESignatureExpired)
	})
}

func TestBogusReplyIsRetriedAtTheOtherServer(t *testing.T) {
	simulateEach(t, map[string]zone.Hook{
		"no signatures": zone.Strip(dns.TypeRRSIG),
		"no proofs":     zone.Strip(dns.TypeNSEC),
		"no keys":       zone.Strip(dns.TypeDNSKEY),
		"other data":    zone.For("www.pair.example.", dns.TypeA, forgeAddress),
	}, func(r *rig, fault zone.Hook) {
		r.addPair(zone.Options{}).SetHooks(fault)
		r.askSample("pair.example.", true)
	})
}

func TestInsecureZonesAreNotValidated(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.InsecureZones = []string{"bogus.example."}
		r.askSample("bogus.example.", false)
		r.askA("www.alg13.example.").secure(true)
		r.askA("www.expired.example.").fails("expired")
	})
}

func TestBogusDataIsServedWithoutADWhenAskedFor(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.DNSSECRejectBogus = false
		r.askSample("bogus.example.", false)
		r.askA("www.alg13.example.").secure(true)
	})
}

func TestRepairedZoneValidatesWithinHalfAMinute(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hook("alg13.example.", zone.Strip(dns.TypeRRSIG))
		r.askA("www.alg13.example.").fails("no signature").notes(wire.EDERRSIGsMissing)
		r.hook("alg13.example.")
		time.Sleep(30 * time.Second)
		r.askA("www.alg13.example.").secure(true)
	})
}

func TestCachedProofsDenyOtherNames(t *testing.T) {
	simulateEach(t, map[string]zone.Options{"NSEC": {}, "NSEC3": {NSEC3: &zone.NSEC3{}}}, func(r *rig, options zone.Options) {
		z := r.tree.Add("small.example.", "", options, r.tree.ServerOf("unsigned.example."))
		r.askA("one.small.example.").denies(dns.RcodeNameError)
		r.tree.Log.Reset()
		r.askA("two.small.example.").denies(dns.RcodeNameError).secure(true).notes(wire.EDESynthesized)
		r.askA("below.one.small.example.").denies(dns.RcodeNameError).secure(true)
		r.ask("small.example.", dns.TypeMX).denies(dns.RcodeSuccess).secure(true)
		r.sawAtMost(&r.tree.Log, 0)

		z.Add("two A " + sampleAddr)
		time.Sleep(zone.DefaultTTL * time.Second)
		r.askA("two.small.example.").gives(sampleAddr)
	})
}

func TestCachedWildcardAnswersOnlyWhereItApplies(t *testing.T) {
	simulateEach(t, map[string]zone.Options{"NSEC": {}, "NSEC3": {NSEC3: &zone.NSEC3{}}}, func(r *rig, options zone.Options) {
		r.tree.Add("small.example.", "* A 192.0.2.2\nwww A 192.0.2.1\na.ent A 192.0.2.3", options)
		r.tree.Add("cut.small.example.", zone.Sample, unsigned)
		r.askA("a.one.small.example.").gives("192.0.2.2")
		r.tree.Log.Reset()
		r.askA("b.one.small.example.").gives("192.0.2.2").secure(true).notes(wire.EDESynthesized)
		r.sawAtMost(&r.tree.Log, 0)

		for _, neighbour := range []string{"cus", "cuu", "ens", "enu", "wwv", "wwx"} {
			r.askA(neighbour + ".small.example.").gives("192.0.2.2")
		}
		r.askA("below.www.small.example.").denies(dns.RcodeNameError)
		r.askA("www.small.example.").gives(sampleAddr)
		r.askA("ent.small.example.").denies(dns.RcodeSuccess)
		r.askA("b.ent.small.example.").denies(dns.RcodeNameError)
		r.askA("www.cut.small.example.").gives(sampleAddr).secure(false)
		r.ask("b.one.small.example.", dns.TypeMX).denies(dns.RcodeSuccess)
	})
}

func TestZoneWithWrongProofsCanBeExemptFromSynthesis(t *testing.T) {
	simulateEach(t, map[string]bool{"exempt": true, "not exempt": false}, func(r *rig, exempt bool) {
		if exempt {
			r.cfg.AggressiveNSECExcept = []string{"liar.example."}
		}
		z := r.tree.Add("liar.example.", "", zone.Options{})
		r.askA("wwv.liar.example.").denies(dns.RcodeNameError)
		z.Add("www A " + sampleAddr)
		if got := r.askA("www.liar.example."); exempt {
			got.gives(sampleAddr).secure(true)
		} else {
			got.denies(dns.RcodeNameError).notes(wire.EDESynthesized)
		}
	})
}

func TestTimeServersResolveWhileTheClockIsWrong(t *testing.T) {
	simulateEach(t, map[string]int{"behind": 21, "ahead": -51}, func(r *rig, days int) {
		r.cfg.TimeServers = []string{"ntp.alg13.example.", "www.stripped.example."}
		r.tree.ZoneOf("alg13.example.").Add("0.ntp CNAME www.nsec3.example.")
		r.tree.Add("stripped.example.", zone.Sample, zone.Options{})
		r.hook("stripped.example.", zone.Strip(dns.TypeRRSIG))
		r.askA("www.stripped.example.").fails("no signature")

		time.Sleep(time.Hour)
		signedAt := time.Now().AddDate(0, 0, days)
		for _, origin := range []string{".", "example.", "alg13.example.", "nsec3.example."} {
			r.tree.ZoneOf(origin).Configure(func(o *zone.Options) { o.Inception, o.Expiration = signedAt, signedAt.AddDate(0, 0, 30) })
		}
		r.askA("0.ntp.alg13.example.").gives(sampleAddr).secure(false)
		r.askA("www.nsec3.example.").fails("signature")
	})
}

var forgeAddress = zone.Rewrite(func(m *dns.Msg) {
	m.Answer = slices.Clone(m.Answer)
	for i, rr := range m.Answer {
		if a, ok := rr.(*dns.A); ok {
			m.Answer[i] = &dns.A{Hdr: a.Hdr, A: []byte{203, 0, 113, 6}}
		}
	}
})

// RFC 4592 §4.7.
func TestWildcardAnswersAQuestionForNSEC(t *testing.T) {
	simulate(t, func(r *rig) {
		const name = "x.wild.alg13.example."
		r.ask(name, dns.TypeNSEC).gives("www.alg13.example. A RRSIG NSEC").secure(true)

		r.hook(name, zone.Rewrite(func(m *dns.Msg) { m.Ns = nil }))
		r.ask("y.wild.alg13.example.", dns.TypeNSEC).fails("wildcard")
	})
}

func TestExpandedNSECDeniesNothing(t *testing.T) {
	simulate(t, func(r *rig) {
		const name = "own.wild.alg13.example."
		z := r.tree.ZoneOf(name)
		z.Add("own.wild TXT here")
		r.hook(name, zone.For(name, dns.TypeTXT, zone.Rewrite(func(m *dns.Msg) {
			m.Answer, m.Ns = nil, z.RRset("*.wild.alg13.example.", dns.TypeNSEC)
			for _, rr := range m.Ns {
				rr.Header().Name = name
			}
		})))
		r.ask(name, dns.TypeTXT).fails("can't be expanded")
	})
}
