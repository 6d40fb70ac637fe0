package zone_test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv/need"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// awkward has the names that signers get wrong.
var awkward = zone.Sample + `
	Mixed.CASE    A   192.0.2.4
	*star         A   192.0.2.5
	a\.b          A   192.0.2.6
	\000.case     A   192.0.2.7
	\001.case     A   192.0.2.7
	\200.case     A   192.0.2.7
	case\000      A   192.0.2.7
	secure        NS  ns.secure
	secure        DS  1 13 2 0000000000000000000000000000000000000000000000000000000000000000
	ns.secure     A   192.0.2.8
	insecure      NS  insecure
	insecure      A   192.0.2.9
	deep.optout   NS  ns.secure`

func signedWith(keys ...zone.Key) zone.Options { return zone.Options{Keys: keys} }

func TestLDNSAgreesWithTheSigner(t *testing.T) {
	verify := need.Program(t, "ldns-verify-zone", "ldnsutils")
	key, spoiled := zone.NewKey(13), zone.NewKey(13).ZSK()
	spoiled.BadSignatures = true

	for name, tc := range map[string]struct {
		options zone.Options
		fault   string
	}{
		"algorithm 5":   {options: signedWith(zone.NewRSAKey(5, 1024, 3))},
		"algorithm 7":   {options: zone.Options{Keys: []zone.Key{zone.NewRSAKey(7, 1024, zone.UsualExponent)}, NSEC3: &zone.NSEC3{}}},
		"algorithm 8":   {options: signedWith(zone.NewKey(8))},
		"algorithm 10":  {options: signedWith(zone.NewRSAKey(10, 1024, zone.UsualExponent))},
		"algorithm 14":  {options: signedWith(zone.NewKey(14))},
		"algorithm 15":  {options: signedWith(zone.NewKey(15))},
		"512 bits":      {options: signedWith(zone.NewRSAKey(8, 512, zone.UsualExponent))},
		"wide exponent": {options: signedWith(zone.NewRSAKey(8, 1024, zone.WideExponent))},
		"KSK and ZSK":   {options: signedWith(key.KSK(), zone.NewKey(13).ZSK(), zone.NewKey(13).Standby())},
		"colliding tag": {options: signedWith(key.KSK(), key.Colliding())},
		"salted NSEC3":  {options: zone.Options{NSEC3: &zone.NSEC3{Iterations: 5, Salt: "c0ffee"}}},
		"opt-out":       {options: zone.Options{NSEC3: &zone.NSEC3{OptOut: true}}},
		"spoiled":       {options: signedWith(key.KSK(), spoiled), fault: "Bogus DNSSEC signature"},
		"expired":       {options: zone.Options{Expiration: time.Now().Add(-time.Minute)}, fault: "has expired"},
	} {
		t.Run(name, func(t *testing.T) {
			cmd := exec.Command(verify)
			cmd.Stdin = strings.NewReader(zone.New("example.", awkward, tc.options).Text())
			out, err := cmd.CombinedOutput()
			if (err == nil) != (tc.fault == "") || !strings.Contains(string(out), tc.fault) {
				t.Errorf("want fault %q, got %v:\n%s", tc.fault, err, out)
			}
		})
	}
}

func TestCollidingKeysShareOnlyTheTag(t *testing.T) {
	key := zone.NewKey(13).ZSK()
	a, b := key.DNSKEY("."), key.Colliding().DNSKEY(".")
	if a.KeyTag() != b.KeyTag() || a.PublicKey == b.PublicKey || b.Flags&(dns.ZONE|dns.SEP|dns.REVOKE) != dns.ZONE {
		t.Errorf("tags %d and %d:\n%v\n%v", a.KeyTag(), b.KeyTag(), a, b)
	}
}

func TestSignaturesStayValidAsTimePasses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z := zone.New("example.", zone.Sample, zone.Options{})
		for range 3 {
			if sig := z.RRset("www.example.", dns.TypeA)[1].(*dns.RRSIG); !sig.ValidityPeriod(time.Now()) {
				t.Errorf("not valid at %v: %v", time.Now(), sig)
			}
			time.Sleep(40 * 24 * time.Hour)
		}
	})
}

func TestChangesShowAtOnce(t *testing.T) {
	z := zone.New("example.", "www A 192.0.2.1", zone.Options{})
	check := func(want string) {
		t.Helper()
		if got := summary(z.Answer("www.example.", dns.TypeA, false)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	check("NOERROR aa | www A | |")
	z.Add("www A 192.0.2.1\nwww A 192.0.2.2\nwww TXT x")
	check("NOERROR aa | www A, www A | |")
	z.Replace("www A 192.0.2.3")
	check("NOERROR aa | www A | |")
	z.Remove("www.example.", dns.TypeA)
	check("NOERROR aa | | @ SOA |")
	z.Remove("WWW.example")
	check("NXDOMAIN aa | | @ SOA |")
}

func TestMistakesInFixturesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"www A 192.0.2":          `bad A A: "192.0.2"`,
		"www.test. A 192.0.2.1":  "www.test. is outside example.",
		"notexample. A 10.0.0.1": "notexample. is outside example.",
	} {
		func() {
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, want) {
					t.Errorf("%s: got panic %q, want %q", text, got, want)
				}
			}()
			zone.New("example.", text, zone.Options{})
		}()
	}
}

func TestExpiredZoneIsWellPastAnyAllowanceForClockSkew(t *testing.T) {
	const name, allowance = "www.expired.example.", 24 * time.Hour
	answer := zone.Standard().ZoneOf(name).Answer(name, dns.TypeA, true).Answer
	sig, ok := answer[len(answer)-1].(*dns.RRSIG)
	if !ok || time.Since(time.Unix(int64(sig.Expiration), 0)) < 2*allowance {
		t.Errorf("want a signature that ended over %v ago, got %v", 2*allowance, answer)
	}
}
