package e2e

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

var noTTLFloor = testenv.Config{"cache": testenv.Config{"min_ttl": 0}}

func TestKernelAnswersEveryQueryForAHotName(t *testing.T) {
	const name, want, ttl = "hot.alg13.example.", "NOERROR ad 192.0.2.1", 5 * time.Second
	span := time.Minute
	if testing.Short() {
		span = 3 * ttl
	}
	a := newFixture(t).start(t, testenv.XDP("generic"), noTTLFloor)
	a.Tree.ZoneOf(name).Add("hot 5 A 192.0.2.1")
	testenv.Eventually(t, "a hit in the kernel", func() bool {
		a.want(t, name+" A", want)
		return a.status(t).XDP.Hits > 0
	})
	before := a.status(t).XDP
	a.Tree.Log.Reset()

	var sent uint64
	for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
		a.want(t, name+" A", want)
		sent++
	}
	if after := a.status(t).XDP; after.Misses != before.Misses || after.Hits-before.Hits != sent {
		t.Errorf("of %d queries, the kernel answered %d; it had passed up %v, and now %v", sent, after.Hits-before.Hits, before.Passed, after.Passed)
	}
	// A refresh comes a second before the end.
	if got, most := a.Tree.Log.Count(name, 0), int(span/(ttl-time.Second))+2; got > most {
		t.Errorf("upstream saw %d queries in %v, want at most %d", got, span, most)
	}
}

func TestStaleAnswerServesWhileTheUplinkIsDown(t *testing.T) {
	const name = "brief.alg13.example."
	a := newFixture(t).start(t, testenv.XDP("generic"), noTTLFloor)
	a.Tree.ZoneOf(name).Add("brief 1 A 192.0.2.1")
	a.want(t, name+" A", "NOERROR ad 192.0.2.1")
	testenv.Check(t, a.DisconnectUplink())
	testenv.Eventually(t, "a stale answer", func() bool {
		cause := testenv.ExtendedError(a.want(t, name+" A", "NOERROR ad 192.0.2.1"))
		return cause != nil && cause.InfoCode == dns.ExtendedErrorCodeStaleAnswer
	})

	a.Tree.ZoneOf(name).Replace("brief 1 A 192.0.2.9")
	testenv.Check(t, a.ConnectUplink())
	a.awaitAnswer(t, name+" A", "NOERROR ad 192.0.2.9")
}
