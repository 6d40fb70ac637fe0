// Package block judges names and addresses by block lists and response policy
// zones, and keeps those up to date.
//
// A source's rules are replaced whole and at once, and only by a version that
// was read to its end. All methods are safe for concurrent use, but for Start
// and Stop.
package block

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Options configures a Blocker.
type Options struct {
	Lists, Zones []Source
	Allow        map[wire.Name]struct{}   // never blocked, with all below them
	Response     Action                   // for the names on lists: NXDomain or Null
	Refresh      time.Duration            // 0: each source is read until that succeeds once
	RefreshOf    map[Source]time.Duration // takes its place for a source
	Dir          string                   // where the copies of downloads are kept

	// Resolve finds the addresses of the host in a URL.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	// OnChange is called after a refresh has put other rules in force, with a Snapshot of the old.
	OnChange func(before *Blocker)
	Logger   *slog.Logger
	Panics   *logging.PanicCounter
}

// A Blocker holds the rules of all sources.
type Blocker struct {
	opts         Options
	lists, zones []*sourceState
	copies       folder
	client       *http.Client
	stop         context.CancelFunc
	workers      sync.WaitGroup
	replacing    sync.Mutex // so that each change is from the rules that the last one left
}

// Open reads the files, and the copies of earlier downloads. It downloads nothing.
// From previous, which may be nil, it takes over the downloads and the unchanged files.
func Open(opts Options, previous *Blocker) (*Blocker, error) {
	b := &Blocker{opts: opts, stop: func() {}}
	if previous != nil && previous.opts.Dir == opts.Dir && previous.copies.err == nil {
		b.copies = previous.copies
	} else {
		b.copies.root, b.copies.err = os.OpenRoot(opts.Dir)
	}
	var errs []error
	open := func(sources []Source, isZone bool) (states []*sourceState) {
		for _, source := range sources {
			f := &sourceState{Source: source, isZone: isZone}
			if err := b.open(f, previous.find(f)); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", source.Name, err))
			}
			states = append(states, f)
		}
		return states
	}
	b.zones, b.lists = open(opts.Zones, true), open(opts.Lists, false)
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	return b, nil
}

func (b *Blocker) allSources() []*sourceState {
	if b == nil {
		return nil
	}
	return slices.Concat(b.zones, b.lists)
}

func (b *Blocker) find(like *sourceState) *sourceState {
	for _, f := range b.allSources() {
		if f.Source == like.Source && f.isZone == like.isZone {
			return f
		}
	}
	return nil
}

// Start begins to download and refresh in the background, until Stop.
func (b *Blocker) Start(ctx context.Context) {
	ctx, b.stop = context.WithCancel(ctx)
	if slices.ContainsFunc(b.allSources(), func(f *sourceState) bool { return f.URL != "" }) {
		b.client = newClient(b.opts.Resolve)
	}
	for _, f := range b.allSources() {
		b.workers.Go(func() { b.refreshLoop(ctx, f) })
	}
}

// Stop ends the refreshes and waits for them. The rules stay in force. It does
// nothing to a nil Blocker.
func (b *Blocker) Stop() {
	if b != nil {
		b.stop()
		b.workers.Wait()
	}
}

// A Status describes one list or zone.
type Status struct {
	Source    string    `json:"source"`
	RPZ       bool      `json:"rpz"`
	Names     int       `json:"names"` // its rules, those for addresses included
	Rejected  int       `json:"rejected"`
	Problems  []Problem `json:"problems,omitempty"` // the first of the rejected lines
	Refreshed time.Time `json:"refreshed,omitzero"` // when it was last read or found unchanged; zero for never
	Error     string    `json:"error,omitempty"`    // of the last attempt
}

// Status describes the zones, and then the lists. A nil Blocker has none.
func (b *Blocker) Status() (all []Status) {
	for _, f := range b.allSources() {
		v := f.current.Load()
		all = append(all, Status{f.Name, f.isZone, v.size(), v.rejected, v.problems, v.refreshed, v.failure})
	}
	return all
}

// Digests stand for the rules in force, one for each source. A nil Blocker has none.
func (b *Blocker) Digests() (all [][sha256.Size]byte) {
	for _, f := range b.allSources() {
		all = append(all, f.current.Load().digest)
	}
	return all
}
