package store

import (
	"encoding/binary"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// ntaPrefix is followed by a zone's name. The value is the Unix second at which the anchor ends.
const ntaPrefix = "nta/"

// An NTA is a negative trust anchor (RFC 7646).
type NTA struct {
	Zone    wire.Name
	Expires time.Time
}

func decodeNTA(zone wire.Name, value []byte) (NTA, error) {
	if len(value) != 8 {
		return NTA{}, damaged("the negative trust anchor of %s is unreadable", zone)
	}
	return NTA{zone, time.Unix(int64(binary.BigEndian.Uint64(value)), 0)}, nil
}

// NTAs returns all negative trust anchors, expired ones too.
func (d *Data) NTAs() ([]NTA, error) {
	contents, err := d.contents(ntaPrefix)
	return contents.NTAs, err
}

// SetNTA adds a negative trust anchor, or gives it a new end.
func (d *Data) SetNTA(nta NTA) error {
	return d.put(keyFor(ntaPrefix, nta.Zone), binary.BigEndian.AppendUint64(nil, uint64(nta.Expires.Unix())))
}

// DeleteNTA removes a negative trust anchor, or returns ErrNotFound.
func (d *Data) DeleteNTA(zone wire.Name) error {
	return wrapName("negative trust anchor", zone, d.update(func(t *table) error { return t.delete(keyFor(ntaPrefix, zone)) }))
}
