package dnssec

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

type keyList = []signingKey

// A keyRoll plays the root to an AnchorTracker, which it restarts after every change.
type keyRoll struct {
	*testing.T
	builtIn []wire.RRset
	tracker *AnchorTracker
	saved   []byte
	now     wire.Time
}

func newKeyRoll(t *testing.T, builtIn ...signingKey) *keyRoll {
	r := &keyRoll{T: t, now: epoch}
	r.upgrade(builtIn...)
	return r
}

// upgrade restarts with a release that knows the given keys by their DS.
func (r *keyRoll) upgrade(builtIn ...signingKey) {
	var texts []string
	for _, key := range builtIn {
		texts = append(texts, key.ToDS(dns.SHA256).String())
	}
	r.builtIn = orFatal(ParseAnchors(texts))(r)[wire.Root]
	r.tracker = orFatal(NewAnchorTracker(r.builtIn, r.saved))(r)
}

func (r *keyRoll) keySet(published, signers keyList) *wire.RRset {
	var rrs, sigs []dns.RR
	for _, key := range published {
		rrs = append(rrs, key.DNSKEY)
	}
	for _, key := range signers {
		sigs = append(sigs, key.signBetween(r, r.now, r.now+10*oneDay, rrs))
	}
	return setOf(r, append(rrs, sigs...)...)
}

// publish shows a key set some days later, and expects an event for each phrase.
func (r *keyRoll) publish(days wire.Time, published, signers keyList, phrases ...string) {
	r.Helper()
	r.now += days * oneDay
	events := r.tracker.Observe(r.keySet(published, signers), r.now)
	if !slices.EqualFunc(events, phrases, strings.Contains) {
		r.Fatalf("got events %q, want %q", events, phrases)
	}
	if len(events) > 0 {
		r.saved = orFatal(r.tracker.MarshalBinary())(r)
		r.tracker = orFatal(NewAnchorTracker(r.builtIn, r.saved))(r)
	}
}

func (r *keyRoll) expectTrust(key signingKey, want bool) {
	r.Helper()
	got := slices.ContainsFunc(r.tracker.anchors(), func(trust wire.RRset) bool {
		_, err := verifyKeys(r.keySet(keyList{key}, keyList{key}), &trust, r.now, new(Budget))
		return err == nil
	})
	if got != want {
		r.Fatalf("key %d: trusted is %t", key.KeyTag(), got)
	}
}

func (k signingKey) withRevoke() signingKey { return k.flagged(k.Flags | dns.REVOKE) }

func TestTrackerFollowsAWholeRoll(t *testing.T) {
	old, next, zsk := newEdKey(t, "."), newEdKey(t, "."), newSigningKey(t, ".", dns.ZONE, dns.ED25519, 256)
	r := newKeyRoll(t, old)
	r.expectTrust(old, true)
	r.publish(0, keyList{old, zsk}, keyList{old}, "matches an initial")
	r.publish(1, keyList{old, next, zsk}, keyList{old}, "is new")
	r.publish(29, keyList{old, next, zsk}, keyList{old})
	r.publish(1, keyList{old, next, zsk}, keyList{next}) // a pending key can't vouch for itself
	r.expectTrust(next, false)
	r.publish(0, keyList{old, next, zsk}, keyList{old}, "now trusted")
	r.expectTrust(next, true)
	r.expectTrust(zsk, false)

	r.publish(1, keyList{next}, keyList{next}, "is missing")
	r.expectTrust(old, true)
	r.publish(1, keyList{old, next}, keyList{next}, "published again")

	r.publish(1, keyList{old.withRevoke(), next}, keyList{old.withRevoke(), next}, "is revoked")
	r.publish(1, keyList{old.withRevoke(), next}, keyList{old.withRevoke(), next})
	r.publish(90, keyList{next}, keyList{next})
	r.publish(1, keyList{old, next}, keyList{old, next})
	r.publish(90, keyList{old, next}, keyList{old, next})
	r.expectTrust(old, false)
	r.expectTrust(old.withRevoke(), false)
	r.expectTrust(next, true)
}

func TestTrackerIgnoresStrangers(t *testing.T) {
	anchor, stranger := newEdKey(t, "."), newEdKey(t, ".")
	r := newKeyRoll(t, anchor)
	for range 2 {
		r.publish(31, keyList{anchor, stranger}, keyList{stranger})
		r.publish(0, keyList{anchor.withRevoke(), stranger.withRevoke()}, keyList{stranger.withRevoke()})
	}
	if events := r.tracker.Observe(r.keySet(keyList{anchor.withRevoke()}, keyList{anchor.withRevoke()}), r.now+11*oneDay); events != nil {
		t.Errorf("an expired set caused %q", events)
	}
	r.expectTrust(anchor, true)
	r.expectTrust(stranger, false)
}

func TestRevocationMustBeSelfSigned(t *testing.T) {
	a, b := newEdKey(t, "."), newEdKey(t, ".")
	r := newKeyRoll(t, a, b)
	r.publish(0, keyList{a.withRevoke(), b}, keyList{b}, "matches an initial")
	r.expectTrust(a, true)
	r.publish(0, keyList{a.withRevoke(), newEdKey(t, ".")}, keyList{a.withRevoke()}, "is revoked") // and adds no key
	r.expectTrust(a, false)
	r.expectTrust(b, true)
}

func TestHoldDownStartsAgain(t *testing.T) {
	a, b, next := newEdKey(t, "."), newEdKey(t, "."), newEdKey(t, ".")
	r := newKeyRoll(t, a, b)
	r.publish(0, keyList{a, b, next}, keyList{a}, "initial", "initial", "is new")
	r.publish(20, keyList{a, b}, keyList{a}, "withdrawn")
	r.publish(20, keyList{a, b, next}, keyList{a}, "is new")
	r.publish(31, keyList{a.withRevoke(), b, next}, keyList{a.withRevoke(), b}, "is revoked", "vouched for it are revoked", "is new")
	r.expectTrust(next, false)
	r.publish(30, keyList{b, next}, keyList{b}, "now trusted")
}

func TestAllAnchorsRevokedIsBogusUntilAnUpgrade(t *testing.T) {
	old, next := newEdKey(t, "."), newEdKey(t, ".")
	r := newKeyRoll(t, old)
	r.publish(0, keyList{old.withRevoke(), next}, keyList{old.withRevoke(), next}, "is revoked")
	trust := r.tracker.anchors()
	if len(trust) != 1 || usableTrust(&trust[0]) != nil {
		t.Fatalf("the root would be insecure under %v", trust)
	}
	_, err := verifyKeys(r.keySet(keyList{next}, keyList{next}), &trust[0], r.now, new(Budget))
	expectEDE(t, err, wire.EDEDNSKEYMissing, "every trust anchor of . is revoked")
	r.expectTrust(old.withRevoke(), false)

	r.upgrade(old, next)
	r.expectTrust(old, false)
	r.expectTrust(next, true)
}

func TestUpgradeEndsAHoldDown(t *testing.T) {
	old, next := newEdKey(t, "."), newEdKey(t, ".")
	r := newKeyRoll(t, old)
	r.publish(0, keyList{old, next}, keyList{old}, "initial", "is new")
	r.upgrade(old, next)
	r.expectTrust(next, true)
}

func TestTrackerRefreshTimes(t *testing.T) {
	for ttl, want := range map[wire.Time]struct{ refresh, retry time.Duration }{
		60:          {time.Hour, time.Hour},
		2 * oneDay:  {24 * time.Hour, 288 * time.Minute},
		99 * oneDay: {5 * 24 * time.Hour, 24 * time.Hour}, // the signature ends first
	} {
		key := newEdKey(t, ".")
		key.Hdr.Ttl = uint32(ttl)
		r := newKeyRoll(t, key)
		first, set := r.tracker.NextRefresh(epoch), r.keySet(keyList{key}, keyList{key})
		set.TTL = 1 // as a cache may serve it
		var group sync.WaitGroup
		group.Go(func() { r.tracker.Observe(set, epoch) })
		r.expectTrust(key, true)
		group.Wait()
		refresh := r.tracker.NextRefresh(epoch)
		retry := r.tracker.NextRefresh(epoch + wire.Time(refresh.Seconds()))
		if first != time.Hour || refresh != want.refresh || retry != want.retry {
			t.Errorf("TTL %d: got %v at first, then %v and %v, want %v", ttl, first, refresh, retry, want)
		}
	}
}

func TestDamagedTrackerStateIsRefused(t *testing.T) {
	const head = `{"version":1,"zone":".","keys":`
	for saved, phrase := range map[string]string{
		head:                              "damaged",
		`{"version":2}`:                   "version 2",
		`{"version":1,"zone":"example."}`: `belong to "example."`,
		head + `[null]}`:                  "damaged",
		head + `[{"key":"AA==","state":"valid"}]}`:    "damaged",
		head + `[{"key":"AQEDDwAA","state":"fine"}]}`: "damaged",
	} {
		if _, err := NewAnchorTracker(RootAnchors(), []byte(saved)); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("%s: got %v, want %q", saved, err, phrase)
		}
	}
}
