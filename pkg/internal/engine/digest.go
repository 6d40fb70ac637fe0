package engine

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// answersVersion is raised by a release that must not serve the answers of an earlier one.
const answersVersion = 1

// digestWatch keeps a watcher told of the digest.
type digestWatch struct {
	sync.Mutex
	tell    func([]byte)
	changes int // under way
}

// WatchDigest calls tell, now and at each change, with a digest of all that
// answers rest on: config, files, lists and stored data. Two Engines with one
// digest may use each other's answers. It is nil from the start of a change
// until the old answers are out of all caches.
func (e *Engine) WatchDigest(tell func(digest []byte)) {
	defer e.beginChange()()
	e.watch.Lock()
	defer e.watch.Unlock()
	e.watch.tell = tell
}

// sourceChanged flushes the answers of a list or a script file that has changed under the plan.
func (e *Engine) sourceChanged(scope cache.Scope) {
	defer e.beginChange()()
	e.Cache.FlushAnswers(scope)
}

func (e *Engine) beginChange() (end func()) {
	e.countChange(1)
	return func() { e.countChange(-1) }
}

func (e *Engine) countChange(step int) {
	w := &e.watch
	w.Lock()
	defer w.Unlock()
	switch w.changes += step; {
	case w.tell == nil:
	case w.changes > 0:
		w.tell(nil)
	default:
		w.tell(e.Digest())
	}
}

// Digest returns the present value of what WatchDigest tells.
func (e *Engine) Digest() []byte {
	current := e.current.Load()
	if current.digest == nil {
		return nil
	}
	// Lists and script files change under a plan.
	sum := sha256.New()
	fmt.Fprintf(sum, "%x %x", current.digest, current.files.blocker.Digests())
	for _, name := range slices.Sorted(maps.Keys(current.files.scripts)) {
		fmt.Fprintf(sum, "%q", *current.files.scripts[name].source.Load())
	}
	return sum.Sum(nil)
}

// digestOf covers what is fixed in a plan. It is nil if no answer may be passed on.
func (e *Engine) digestOf(cfg *config.Config, read *files, stored store.Contents) []byte {
	settings, err := json.Marshal(answerSettings(*cfg))
	if err != nil || e.opts.Access != Serve {
		return nil
	}
	sum := sha256.New()
	fmt.Fprintf(sum, "%d %s %v %v\n", answersVersion, settings, read.resolvers, read.search)
	for _, zone := range slices.Concat(read.zones, stored.Zones, []zonefile.Zone{{Records: read.records}}) {
		fmt.Fprintf(sum, "zone %q %t\n", zone.Name, zone.MissingIsNoData)
		for _, record := range zone.Records {
			fmt.Fprintln(sum, record)
		}
	}
	for _, script := range stored.Scripts {
		fmt.Fprintf(sum, "script %q %q\n", script.Name, script.Source)
	}
	return sum.Sum(nil)
}

// answerSettings blanks the settings that can't change an answer, so that a new one counts until it is listed here.
func answerSettings(c config.Config) config.Config {
	var none config.Config
	c.Listen, c.Allow, c.RateLimit, c.XDP = nil, nil, none.RateLimit, none.XDP
	c.TCPTimeout, c.TCPForkLimit, c.TCPPerIPLimit, c.MaxInflight = 0, 0, 0, 0
	c.UpstreamLimit = none.UpstreamLimit
	c.ControlSocket, c.User, c.Group, c.Chroot, c.LogLevel, c.LogFormat = "", "", "", "", 0, ""
	c.Cache.Size, c.Cache.CompactThreshold, c.Cache.CompactInterval = 0, 0, 0
	c.TLS, c.QueryLog, c.Stats, c.HTTP = none.TLS, none.QueryLog, none.Stats, none.HTTP
	return c
}
