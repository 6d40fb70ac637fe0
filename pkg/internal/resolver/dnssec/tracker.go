package dnssec

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Timers of RFC 5011 §2.3 and §2.4.1, in seconds.
const (
	minRefresh  = 60 * 60
	maxRetry    = 24 * minRefresh
	maxRefresh  = 15 * maxRetry
	addHoldDown = 30 * maxRetry
)

// keyState is a state of RFC 5011 §4.2. A key in state Start is not tracked.
// None reaches Removed: a revocation must outlast the anchor that is built in.
type keyState string

const (
	keyPending keyState = "pending"
	keyValid   keyState = "valid"
	keyMissing keyState = "missing"
	keyRevoked keyState = "revoked"
)

// A trackedKey is a key-signing key that the zone has published.
type trackedKey struct {
	Key   []byte   `json:"key"` // RDATA, without the REVOKE bit
	State keyState `json:"state"`

	// While pending: the end of the hold-down, and the keys that signed for it at the start.
	Until    wire.Time `json:"until,omitempty"`
	Vouchers [][]byte  `json:"vouchers,omitempty"`
}

func (k *trackedKey) trusted() bool { return k.State == keyValid || k.State == keyMissing }

// An AnchorTracker follows a zone's trust anchors through key rolls (RFC 5011). It does
// no I/O: its user fetches the DNSKEY set and saves the state. It is safe for
// concurrent use.
type AnchorTracker struct {
	zone    wire.Name
	initial []wire.RRset

	mu       sync.Mutex
	keys     []*trackedKey
	lastSeen wire.Time // when a set last verified
	lifetime wire.Time // that set's TTL, or the rest of its signature if shorter
}

// NewAnchorTracker starts from one zone's anchors and from what MarshalBinary saved,
// if anything. An initial anchor is trusted unless it was seen revoked.
func NewAnchorTracker(initial []wire.RRset, saved []byte) (*AnchorTracker, error) {
	if len(initial) == 0 {
		return nil, errors.New("there are no trust anchors to track")
	}
	t := &AnchorTracker{zone: initial[0].Name, initial: slices.Clone(initial)}
	for i := range initial {
		if initial[i].Name != t.zone {
			return nil, fmt.Errorf("trust anchors of %s and of %s can't be tracked together", t.zone, initial[i].Name)
		}
		if err := checkAnchors(&initial[i]); err != nil {
			return nil, fmt.Errorf("trust anchor of %s: %w", t.zone, err)
		}
	}
	if err := t.restore(saved); err != nil {
		return nil, fmt.Errorf("saved trust anchors of %s: %w", t.zone, err)
	}
	return t, nil
}

// anchors returns what is trusted at present: a DS set, a DNSKEY set, or both. When all
// are revoked it returns the revoked keys, under which nothing verifies, so the
// zone turns bogus rather than insecure.
func (t *AnchorTracker) anchors() []wire.RRset {
	t.mu.Lock()
	defer t.mu.Unlock()
	var trust, revoked []wire.RRset
	for _, set := range t.initial {
		for _, data := range set.Data {
			if !slices.ContainsFunc(t.keys, func(k *trackedKey) bool { return namesKey(&set, data, newDNSKEY(k.Key)) }) {
				trust = addAnchor(trust, t.zone, set.Type, data)
			}
		}
	}
	for _, k := range t.keys {
		if k.trusted() {
			trust = addAnchor(trust, t.zone, wire.TypeDNSKEY, k.Key)
		} else if key := newDNSKEY(k.Key); k.State == keyRevoked {
			revoked = addAnchor(revoked, t.zone, wire.TypeDNSKEY, key.withFlags(key.flags()|dns.REVOKE).data)
		}
	}
	if len(trust) == 0 {
		return revoked
	}
	return trust
}

// Observe takes the zone's DNSKEY set as it was just fetched, and verifies it
// itself. It returns a sentence for each change; if there is any, the state
// should be saved.
func (t *AnchorTracker) Observe(keys *wire.RRset, now wire.Time) (events []string) {
	if keys.Name != t.zone || keys.Type != wire.TypeDNSKEY {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	set := *keys
	set.TTL = math.MaxUint32 // so that verifying yields the signed TTL
	o := observation{AnchorTracker: t, set: &set, published: parseDNSKEYs(keys), now: now}
	o.applyRevocations()
	if o.authenticate() {
		o.applyPresence()
		o.applyAbsence()
	}
	return o.events
}

// NextRefresh returns how long to wait before the next fetch. Call it after each
// attempt: if none has verified for a while, it gives the time to retry.
func (t *AnchorTracker) NextRefresh(now wire.Time) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	wait := t.lastSeen + max(minRefresh, min(maxRefresh, t.lifetime/2)) - now
	if wait <= 0 || now < t.lastSeen {
		wait = max(minRefresh, min(maxRetry, t.lifetime/10))
	}
	return time.Duration(wait) * time.Second
}

func (t *AnchorTracker) tracked(data []byte) *trackedKey {
	for _, k := range t.keys {
		if bytes.Equal(k.Key, data) {
			return k
		}
	}
	return nil
}

func (t *AnchorTracker) track(key dnskey, state keyState) *trackedKey {
	k := &trackedKey{Key: bytes.Clone(key.data), State: state}
	t.keys = append(t.keys, k)
	return k
}

func (t *AnchorTracker) isInitial(key dnskey) bool {
	return slices.ContainsFunc(t.initial, func(set wire.RRset) bool {
		return slices.ContainsFunc(set.Data, func(data []byte) bool { return namesKey(&set, data, key) })
	})
}

func (t *AnchorTracker) trusts(key dnskey) bool {
	if k := t.tracked(key.data); k != nil {
		return k.trusted()
	}
	return t.isInitial(key)
}

// setState also clears what only a pending key has.
func (k *trackedKey) setState(state keyState) { *k = trackedKey{Key: k.Key, State: state} }
