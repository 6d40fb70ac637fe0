package dnssec

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const trackerVersion = 1

// savedTracker is the stored form of an AnchorTracker.
type savedTracker struct {
	Version int           `json:"version"`
	Zone    string        `json:"zone"`
	Keys    []*trackedKey `json:"keys"`
}

// MarshalBinary returns the state, for NewAnchorTracker to start from.
func (t *AnchorTracker) MarshalBinary() ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return json.Marshal(savedTracker{trackerVersion, t.zone.String(), t.keys})
}

func (t *AnchorTracker) restore(data []byte) error {
	if len(data) == 0 {
		return nil
	}
	var saved savedTracker
	if err := json.Unmarshal(data, &saved); err != nil {
		return fmt.Errorf("they are damaged: %w", err)
	}
	if saved.Version != trackerVersion {
		return fmt.Errorf("they have version %d, and this release reads version %d", saved.Version, trackerVersion)
	}
	if zone, err := wire.ParseName(saved.Zone); err != nil || zone != t.zone {
		return fmt.Errorf("they belong to %q", saved.Zone)
	}
	for _, k := range saved.Keys {
		if !k.wellFormed() || t.tracked(k.Key) != nil {
			return errors.New("one of their keys is damaged")
		}
		if k.State == keyPending && t.isInitial(newDNSKEY(k.Key)) {
			k.setState(keyValid) // a newer release vouches for it
		}
		t.keys = append(t.keys, k)
	}
	return nil
}

func (k *trackedKey) wellFormed() bool {
	short := func(data []byte) bool { return len(data) <= keyFixedLen }
	return k != nil && !short(k.Key) && !slices.ContainsFunc(k.Vouchers, short) &&
		slices.Contains([]keyState{keyPending, keyValid, keyMissing, keyRevoked}, k.State)
}
