package e2e

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
)

var noTTLFloor = testenv.Config{"cache": testenv.Config{"min_ttl": 0}}

// A refresh has only the last second of the TTL, and needs the client, the daemon
// and the name server to run in it. So the time after a stall of the machine,
// which each round sees since it waits for the daemon too, does not count.
func TestKernelAnswersEveryQueryForAHotName(t *testing.T) {
	const name, want, ttl = "hot.alg13.example.", "NOERROR ad 192.0.2.1", 3 * time.Second
	const period, refreshes, stall = ttl - time.Second, 10, 200 * time.Millisecond
	a := newFixture(t).start(t, testenv.XDP("generic"), noTTLFloor)
	a.Tree.ZoneOf(name).Add("hot 3 A 192.0.2.1")
	daemon, start := control.NewClient(a.ControlSocket), time.Now()
	var before control.XDPStatus
	stalls, last, stalled := 0, start, start // the first query is a miss too
	for checked := time.Duration(0); checked < refreshes*period; time.Sleep(10 * time.Millisecond) {
		a.want(t, name+" A", want)
		status, err := daemon.Status(t.Context())
		testenv.Check(t, err)
		after, now := status.XDP, time.Now()
		if now.Sub(last) > stall {
			stalls, stalled = stalls+1, now
		}
		// The program never waits for a slot that is being rewritten, and passes that query up.
		raced := after.Passed["changing"] - before.Passed["changing"]
		if now.Sub(stalled) > ttl {
			if checked += now.Sub(last); after.Hits-before.Hits+raced != 1 || after.Misses-before.Misses != raced {
				t.Fatalf("the kernel did not answer after %v: it had passed up %v, and now %v", now.Sub(start), before.Passed, after.Passed)
			}
		} else if now.Sub(start) > 5*testenv.WaitTimeout {
			t.Fatalf("the machine is too busy: %d stalls left %v to check", stalls, checked)
		}
		before, last = after, now
	}
	// Only a stall makes the daemon repeat a query, or is likely to stop it in the middle of a slot.
	if got, most := a.Tree.Log.Count(name, 0), int(time.Since(start)/period)+3+stalls; got > most {
		t.Errorf("upstream saw %d queries in %v, want at most %d", got, time.Since(start), most)
	}
	if raced := int(before.Passed["changing"]); raced > 1+stalls {
		t.Errorf("%d queries met a slot that was being rewritten", raced)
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
