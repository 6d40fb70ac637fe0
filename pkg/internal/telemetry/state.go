package telemetry

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The stored form is a byte with the version, then a state as JSON, in gzip.
// Fields may be added, also to the types of package control;
// any other change takes a new version, and a reader for the old.
const stateVersion = 1

type state struct {
	control.Stats
	Day []control.Point `json:"day"`
}

// ErrNewer is the failure to restore what a later release has saved.
var ErrNewer = errors.New("the statistics were written by a later release")

// Save passes the statistics to write, unless they are as at the last Save.
func (r *Recorder) Save(write func(state []byte) error) error {
	r.mu.Lock()
	now := time.Now()
	r.collect(now)
	r.purge(now)
	saved, unsaved := state{control.Stats{Total: r.total}, r.coarse.series(time.Time{}).Points}, r.unsaved
	r.unsaved = false
	r.mu.Unlock()
	if !unsaved {
		return nil
	}
	r.tables.top(&saved.Stats, MaxRows)
	data, err := saved.encode()
	if err == nil {
		err = write(data)
	}
	if err != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.unsaved = true
	}
	return err
}

func (s *state) encode() ([]byte, error) {
	buf := bytes.NewBuffer([]byte{stateVersion})
	zip, err := gzip.NewWriterLevel(buf, gzip.BestSpeed)
	if err != nil {
		return nil, err
	}
	err = errors.Join(json.NewEncoder(zip).Encode(s), zip.Close())
	return buf.Bytes(), err
}

func (s *state) decode(data []byte) error {
	const maxSize = 64 << 20 // many times what full tables take
	zip, err := gzip.NewReader(bytes.NewReader(data))
	if err != nil {
		return err
	}
	text, err := io.ReadAll(io.LimitReader(zip, maxSize)) // to the end, where the checksum is
	if err != nil {
		return err
	}
	return json.Unmarshal(text, s)
}

// Restore takes over what Save wrote, or nothing for nil. It is for a new
// Recorder, which an error leaves as it was.
func (r *Recorder) Restore(data []byte) error {
	if len(data) == 0 {
		return nil
	} else if data[0] > stateVersion {
		return fmt.Errorf("%w (version %d)", ErrNewer, data[0])
	}
	var saved state
	var read tables
	err := saved.decode(data[1:])
	err = errors.Join(err,
		read.clients.restore(saved.Clients, netip.ParseAddr), read.upstreams.restore(saved.Upstreams, netip.ParseAddrPort),
		read.zones.restore(saved.Zones, wire.ParseName), read.names.restore(saved.Names, wire.ParseName),
		read.views.restore(saved.Views, parseViewName))
	if err != nil {
		return fmt.Errorf("the stored statistics are damaged: %w", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.total, r.coarse.points = saved.Total, saved.Day
	t := &r.tables
	t.mu.Lock()
	defer t.mu.Unlock()
	t.clients, t.upstreams, t.zones, t.names, t.views = read.clients, read.upstreams, read.zones, read.names, read.views
	return nil
}
