package resolve_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// repeat formats a line for each number below count. The format may use the
// number as %[1]d and the next as %[2]d.
func repeat(count int, format string) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, format+"\n", i, i+1)
	}
	return text.String()
}

// spoiledKeys returns count keys that sign all data, and badly.
func spoiledKeys(count int) (keys []zone.Key) {
	for range count {
		key := zone.NewKey(dns.ED25519).ZSK()
		key.BadSignatures = true
		keys = append(keys, key)
	}
	return keys
}

func (r *rig) addHostile(text string, options zone.Options) *zone.Zone {
	return r.tree.Add("evil.example.", text, options)
}

func (r *rig) delegate(text string) { r.tree.ZoneOf("unsigned.example.").Add(text) }

type hostileCase struct {
	build      func(r *rig) (name string)
	says       string
	maxQueries int
}

var hostileZones = map[string]hostileCase{
	"loop of CNAMEs in a zone": {func(r *rig) string {
		r.addHostile("a CNAME b\nb CNAME a", zone.Options{})
		return "a.evil.example."
	}, "loop of CNAME links", 4},
	"loop of CNAMEs across zones": {func(r *rig) string {
		r.addHostile("a CNAME b.unsigned.example.", unsigned)
		r.delegate("b CNAME a.evil.example.")
		return "a.evil.example."
	}, "loop of CNAME links", 4},
	"long chain of CNAMEs": {func(r *rig) string {
		r.addHostile(repeat(100, "n%d CNAME n%d"), unsigned)
		return "n0.evil.example."
	}, "limit of 16 CNAME links", 18},
	"DNAME into itself": {func(r *rig) string {
		r.addHostile("d DNAME x.d", unsigned)
		return "a.d.evil.example."
	}, "limit of 16 CNAME links", 40},
	"many missing servers": {func(r *rig) string {
		r.delegate(repeat(50, "sub NS n%[1]d.unsigned.test."))
		return "a.b.c.sub.unsigned.example."
	}, "limit of 5 failed look-ups", 4 + 5},
	"loop of name servers": {func(r *rig) string {
		r.delegate("a NS ns.b\nb NS ns.a")
		return "www.a.unsigned.example."
	}, "loop of name servers", 3},
	"web of name servers": {func(r *rig) string {
		for i := range 8 {
			r.delegate(repeat(8, fmt.Sprintf("z%d NS ns.z%%[1]d", i)))
		}
		return "www.z0.unsigned.example."
	}, "limit of", 10},
	"endless chain of name servers": {func(r *rig) string {
		r.delegate(repeat(100, "z%d NS ns.z%d"))
		return "www.z0.unsigned.example."
	}, "limit of 32 nested look-ups", 35},
	"a referral for each label": {func(r *rig) string {
		labels, server := strings.Repeat("a.", 100), r.tree.NewServer("evil.unsigned.test.")
		r.tree.Add("evil.example.", "", unsigned, server)
		r.cfg.InsecureZones = []string{"evil.example."} // or the limit on nesting would come first
		r.reload()
		var mu sync.Mutex
		depth := map[string]int{}
		server.SetHooks(func(x *zone.Exchange) {
			mu.Lock()
			defer mu.Unlock()
			top := strings.TrimLeft(x.Name, "a.")
			if cut := strings.Repeat("a.", depth[top]) + top; len(cut) > len(labels+top) {
				saying(x.Name+" CNAME "+labels+"n"+top, "")(x)
			} else {
				saying("", cut+" NS "+server.Name)(x)
			}
			depth[top]++
		})
		return labels + "n.evil.example."
	}, "limit of 200 upstream queries", 200},
	"colliding key tags": {func(r *rig) string {
		signer := spoiledKeys(1)[0]
		r.addHostile(zone.Sample, signedBy(zone.NewKey(dns.ED25519).KSK(), signer, signer.Colliding().Standby(), signer.Colliding().Standby()))
		return "www.evil.example."
	}, "limit of 2 keys a key tag", 5},
	"many bad signatures": {func(r *rig) string {
		r.addHostile(zone.Sample, signedBy(append(spoiledKeys(30), zone.NewKey(dns.ED25519).KSK())...))
		return "www.evil.example."
	}, "limit of 8 signature checks", 5},
	"some bad signatures on each step": {func(r *rig) string {
		z := r.addHostile(repeat(10, "n%d CNAME n%d"), signedBy(append(spoiledKeys(5), zone.NewKey(dns.ED25519))...))
		return "n0." + z.Origin()
	}, "limit of 16 failed signature checks", 6},
	"many NSEC3 hashes": {func(r *rig) string {
		z := r.addHostile("", zone.Options{NSEC3: &zone.NSEC3{Iterations: 150}})
		var salted []dns.RR
		for _, rr := range zone.Parse(z.Origin(), repeat(8, "%032[1]d NSEC3 1 0 150 %02[1]d %032[2]d A")) {
			salted = append(salted, z.Sign(rr)...)
		}
		r.hook(z.Origin(), zone.For("", dns.TypeA, zone.Rewrite(func(m *dns.Msg) { m.Ns = slices.Concat(m.Ns, salted) })))
		return strings.Repeat("a.", 100) + z.Origin()
	}, "limit of 600 NSEC3 hashes", 5},
}

func TestHostileZoneMeetsALimit(t *testing.T) {
	simulateEach(t, hostileZones, func(r *rig, c hostileCase) {
		r.askA("www.alg13.example.")
		name := c.build(r)
		r.tree.Log.Reset()
		r.askA(name).fails(c.says)
		r.sawAtMost(&r.tree.Log, c.maxQueries)

		r.askSample("alg13.example.", true)
		r.askSample("unsigned.example.", false)
		r.askSample("unsigned.test.", false)
	})
}

func TestSixteenCNAMEsAreFollowed(t *testing.T) {
	simulate(t, func(r *rig) {
		r.addHostile(repeat(17, "n%d CNAME n%d")+"n17 A "+sampleAddr, zone.Options{})
		r.askA("n0.evil.example.").fails("limit of 16 CNAME links")
		r.askA("n1.evil.example.").gives(sampleAddr).secure(true)
	})
}

func TestNSEC3IterationsAbove150AreInsecure(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.Add("most.example.", zone.Sample, zone.Options{NSEC3: &zone.NSEC3{Iterations: 150, Salt: "abcd"}})
		r.askSample("most.example.", true)
		r.addHostile(zone.Sample, zone.Options{NSEC3: &zone.NSEC3{Iterations: 151}})
		r.askA("www.evil.example.").secure(true)
		r.askA("missing.evil.example.").denies(dns.RcodeNameError).secure(false).notes(wire.EDENSEC3Iterations)
	})
}

func TestFewMissingServersDoNotHideTheGoodOne(t *testing.T) {
	for range 10 { // the order of the look-ups is random
		simulate(t, func(r *rig) {
			r.tree.Add("sub.unsigned.example.", zone.Sample, unsigned, r.tree.NewServer("good.unsigned.test."))
			r.delegate(repeat(4, "sub NS n%[1]d.unsigned.test."))
			r.askSample("sub.unsigned.example.", false)
		})
	}
}

func TestTwoClientsEnterALoopFromBothEnds(t *testing.T) {
	simulateEach(t, map[string]string{
		"name servers": "a NS ns.b\nb NS ns.a",
		"CNAMEs":       "ns.a CNAME ns.b\nns.b CNAME ns.a",
	}, func(r *rig, loop string) {
		r.delegate(loop)
		r.hook("unsigned.example.", zone.Delay(100*time.Millisecond))
		for _, pending := range []<-chan reply{r.send("ns.a.unsigned.example.", dns.TypeA), r.send("ns.b.unsigned.example.", dns.TypeA)} {
			got := (<-pending).fails("loop of")
			got.check(got.took < time.Second, "no wait for a timeout")
		}
		r.sawAtMost(&r.tree.ServerOf("unsigned.example.").Log, 4)
	})
}

func TestLoopWithAWayOutResolvesFromBothEnds(t *testing.T) {
	for range 10 { // the order of the look-ups is random
		simulate(t, func(r *rig) {
			a, b := r.tree.NewServer("ns.b.unsigned.example."), r.tree.NewServer("ns.a.unsigned.example.")
			r.tree.Add("a.unsigned.example.", zone.Sample, unsigned, a, r.tree.NewServer("out.unsigned.test."))
			r.tree.Add("b.unsigned.example.", zone.Sample, unsigned, b)
			r.hook("unsigned.example.", zone.Delay(100*time.Millisecond), zone.Rewrite(func(m *dns.Msg) { m.Extra = nil }))
			first, second := r.send("www.a.unsigned.example.", dns.TypeA), r.send("www.b.unsigned.example.", dns.TypeA)
			(<-first).gives(sampleAddr)
			(<-second).gives(sampleAddr)
		})
	}
}
