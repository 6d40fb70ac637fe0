package e2e

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestZonesThatNSDServesValidate(t *testing.T) {
	need.Program(t, "nsd", "nsd")
	a := newFixture(t)
	for _, origin := range []string{"example.", "test.", "alg8.example.", "nsec3.example."} {
		_, err := a.ReplaceWithNSD(a.Tree.ServerOf(origin))
		testenv.Check(t, err)
	}
	a.start(t)
	for _, origin := range []string{"alg8.example.", "nsec3.example."} {
		a.want(t, "www."+origin+" A", "NOERROR ad 192.0.2.1")
		a.want(t, "x.wild."+origin+" A", "NOERROR ad 192.0.2.2")
		a.want(t, "www.moved."+origin+" A", "NOERROR ad "+origin+" www."+origin+" 192.0.2.1")
		a.want(t, "dangling."+origin+" A", "NXDOMAIN ad missing."+origin)
		a.want(t, "b.ent."+origin+" A", "NOERROR ad")
	}
	a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
}

func TestSettingsThatLetBrokenZonesThrough(t *testing.T) {
	const served, failed = "NOERROR 192.0.2.1", "SERVFAIL"
	for name, tc := range map[string]struct {
		config         testenv.Config
		bogus, expired string
		log            string
	}{
		"none":                {nil, failed, failed, ""},
		"insecure_zones":      {testenv.Config{"insecure_zones": []string{"bogus.example"}}, served, failed, ""},
		"dnssec_reject_bogus": {testenv.Config{"dnssec_reject_bogus": false}, served, served, "serving bogus data"},
		"time_servers":        {testenv.Config{"time_servers": []string{"example"}}, failed, served, "is the clock wrong?"},
	} {
		t.Run(name, func(t *testing.T) {
			a := newFixture(t).start(t, tc.config)
			a.want(t, "www.bogus.example. A", tc.bogus)
			a.want(t, "www.expired.example. A", tc.expired)
			a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
			testenv.Check(t, a.AwaitLog(tc.log))
		})
	}
}

// addCompactZone adds a zone that denies names as RFC 9824 does.
func (a fixture) addCompactZone(origin, text string) *zone.Server {
	z := a.Tree.Add(origin, text, zone.Options{})
	server := a.Tree.ServerOf(origin)
	server.SetHooks(func(x *zone.Exchange) {
		if len(x.Reply.Answer) > 0 {
			return
		}
		nsec := zone.Parse(origin, x.Name+` NSEC \000.`+x.Name+" RRSIG NSEC")
		types := &nsec[0].(*dns.NSEC).TypeBitMap
		if x.Reply.Rcode == dns.RcodeNameError {
			*types = append(*types, dns.TypeNXNAME)
		} else if chained := z.RRset(x.Name, dns.TypeNSEC); len(chained) > 0 {
			*types = chained[0].(*dns.NSEC).TypeBitMap
		}
		x.Reply.Rcode = dns.RcodeSuccess
		x.Reply.Ns = append(z.Sign(z.RRset(origin, dns.TypeSOA)...), z.Sign(nsec...)...)
	})
	return server
}

func TestCompactDenialMeansThatTheNameIsAbsent(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), testenv.Config{
		"search": []string{"compact.example", "alg13.example"}, "dns64": testenv.Config{"prefix": "2001:db8:64::/96"},
	})
	server := a.addCompactZone("compact.example.", "host A 192.0.2.7\na.ent A 192.0.2.8")
	a.Tree.ZoneOf("alg13.example.").Add("gone CNAME missing.compact.example.")
	a.start(t)

	for question, want := range map[string]struct{ plain, withDO string }{
		"missing.compact.example. A":  {"NXDOMAIN ad", "NOERROR ad"},
		"other.compact.example. AAAA": {"NXDOMAIN ad", "NOERROR ad"},
		"gone.alg13.example. A":       {"NXDOMAIN ad missing.compact.example.", "NOERROR ad missing.compact.example."},
		"host.compact.example. TXT":   {"NOERROR ad", "NOERROR ad"},
		"ent.compact.example. A":      {"NOERROR ad", "NOERROR ad"},
		"www. A":                      {"NOERROR www.alg13.example. 192.0.2.1", "NOERROR www.alg13.example. 192.0.2.1"},
		"host. TXT":                   {"NOERROR host.compact.example.", "NOERROR host.compact.example."},
	} {
		a.wantFromKernel(t, question, want.plain)
		a.want(t, question, want.withDO, testenv.DO) // a signed chain outgrows the buffer that a veth gives XDP
	}
	if n := server.Log.Count("other.compact.example.", dns.TypeA); n > 0 {
		t.Errorf("DNS64 asked %d times for the address of a name that is absent", n)
	}
	for args, want := range map[string]string{
		"gone.alg13.example":          "NXDOMAIN",
		"gone.alg13.example --dnssec": "NOERROR",
		"x.wild --search":             "192.0.2.2",
		"x.wild --search --dnssec":    "192.0.2.2",
	} {
		wantWords(t, a.do(t, strings.Fields("query "+args)...), want)
	}

	// Like NXDOMAIN itself, it needs no validation to be believed.
	a.reload(t, testenv.Config{"insecure_zones": []string{"compact.example"}})
	a.want(t, "missing.compact.example. A", "NXDOMAIN")
}

func TestForgedNXNAMEDeniesNoSignedName(t *testing.T) {
	const origin, name = "alg13.example.", "www.alg13.example."
	a := newFixture(t)
	forged := zone.New(origin, "", zone.Options{}).Sign(zone.Parse(origin, dns.HashName(name, dns.SHA1, 0, "")+" NSEC3 1 0 0 - "+strings.Repeat("V", 32)+" NXNAME")...)
	a.Tree.ServerOf(origin).SetHooks(zone.For(name, dns.TypeSRV, zone.Rewrite(func(m *dns.Msg) { m.Ns = append(m.Ns, forged...) })))
	a.start(t).want(t, name+" SRV", "NOERROR ad")
}
