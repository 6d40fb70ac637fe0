package e2e

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestHostileZonesFailAndOthersAnswer(t *testing.T) {
	a := newAppliance(t).start(t)
	hostile := a.Tree.Add("evil.example.", "a CNAME b\nb CNAME a\nx NS ns.y\ny NS ns.x", zone.Options{Unsigned: true})
	for i := range 100 {
		hostile.Add(fmt.Sprintf("n%d CNAME n%d\nmany NS n%[1]d.unsigned.test.", i, i+1))
	}
	a.wantFailure(t, "a.evil.example. A", "loop of CNAME links")
	a.wantFailure(t, "n0.evil.example. A", "limit of 16 CNAME links")
	a.wantFailure(t, "www.x.evil.example. A", "loop of name servers")
	a.wantFailure(t, "www.many.evil.example. A", "limit of 5 failed look-ups")
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
}

func TestDelegationToOurselvesFailsAtOnce(t *testing.T) {
	a := newAppliance(t).start(t)
	a.Tree.ZoneOf("unsigned.example.").Add("self NS ns.self\nns.self A " + testenv.Edge4.String())
	cause := testenv.ExtendedError(a.want(t, "www.self.unsigned.example. A", "SERVFAIL"))
	if cause == nil || cause.InfoCode != dns.ExtendedErrorCodeNoReachableAuthority {
		t.Fatalf("the cause is %v", cause)
	}
	wantWords(t, cause.ExtraText, "REFUSED")
}
