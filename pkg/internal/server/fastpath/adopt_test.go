package fastpath

import (
	"fmt"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestAdoption(t *testing.T) {
	digest, q := []byte("config and data"), askA(www)
	for name, tc := range map[string]struct {
		last    func(rig) // the predecessor's last act
		adopted int
		refusal string
	}{
		"same digest":  {func(rig) {}, 1, ""},
		"other digest": {func(r rig) { r.SetFingerprint([]byte("other")) }, 0, "has changed"},
		"mid-change":   {func(r rig) { r.SetFingerprint(nil) }, 0, "has changed"},
		"other format": {func(r rig) { slotFormat++; r.SetFingerprint(digest); slotFormat-- }, 0, "has changed"},
		"flushed":      {func(r rig) { r.Remove(nil) }, 0, ""},
		"mid-write":    {func(r rig) { r.store.slot(0).Version++ }, 0, ""},
	} {
		t.Run(name, func(t *testing.T) {
			c, dir, answer := newVethPair(t), pinDir(t), withFixedTTLs(addressOf(www, 1))
			old, next := load(t, onEdge, pinnedIn(dir, time.Hour)), load(t, onEdge, pinnedIn(dir, time.Hour), holding(5000))
			old.offer(q, answer)
			old.SetFingerprint(digest)
			old.attach(edgeDevice, Generic)
			if n, err := next.Adopt(digest); n != 0 || err != nil {
				t.Errorf("adopted %d from the living, %v", n, err)
			}
			tc.last(old)
			testenv.Check(t, old.Leave())

			n, err := next.Adopt(digest)
			if tc.refusal != "" {
				wantError(t, err, tc.refusal)
			} else {
				testenv.Check(t, err)
			}
			next.attach(edgeDevice, Auto)
			if hits := c.hits(edge4, q, answer); n != tc.adopted || hits != (n == 1) {
				t.Errorf("adopted %d, hits: %v", n, hits)
			}
		})
	}
}

func TestASmallerCacheAdoptsTheAnswersInUse(t *testing.T) {
	old, next := load(t, holding(5000)), load(t, holding(64))
	for i := range 1000 {
		name := fmt.Sprintf("n%d.example.", i)
		old.offer(askA(name), addressOf(name, 1))
	}
	answer := addressOf(www, 1)
	old.offer(askA(www), answer)
	old.wantReply(udp4(askA(www)), answer)
	next.store.adopt(old.store)
	next.wantReply(udp4(askA(www)), answer)
}

// A change here costs every upgrade its kernel cache, so it must be meant.
func TestFingerprintIsStable(t *testing.T) {
	if got := fmt.Sprintf("%x", fingerprintOf([]byte("settings"))); got != "0568e6c13e43dd8ed21b707576736b28a856c465efbb7c0013be16c778164b6d" {
		t.Errorf("got %s", got)
	}
}

func TestDirIsLockedUntilItsRelease(t *testing.T) {
	dir := t.TempDir()
	if dirIsLocked(dir) || dirIsLocked(dir+"/missing") {
		t.Error("locked by nobody")
	}
	release, err := lockDir(dir)
	testenv.Check(t, err)
	if !dirIsLocked(dir) {
		t.Error("the lock does not show")
	}
	if release(); dirIsLocked(dir) {
		t.Error("the lock outlasts its release")
	}
}
