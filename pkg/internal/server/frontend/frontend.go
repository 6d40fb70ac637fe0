// Package frontend turns clients' packets into replies: it checks them, answers
// hits from the packed cache, and has the other answers routed and packed.
package frontend

import (
	"log/slog"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/views"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// NonRecursive says what becomes of a query with RD=0 outside local data.
type NonRecursive string

// The values of the key non_recursive.
const (
	Refuse    NonRecursive = "refuse"
	Drop      NonRecursive = "drop"
	FromCache NonRecursive = "cache"
	Resolve   NonRecursive = "resolve"
)

// Settings is all that a reload may change.
type Settings struct {
	Views        *views.Table
	EDNSSize     uint16
	NonRecursive NonRecursive
	HideTTL      bool
	Prefetch     bool
}

// A Frontend is a listen.Handler. It is safe for concurrent use.
type Frontend struct {
	// Recorder is told of each query.
	Recorder *telemetry.Recorder
	// Panics takes those of every goroutine that works for a query.
	Panics *logging.PanicCounter
	// Inflight is for the Resolver of every Router that the Frontend is given.
	Inflight *resolve.Inflight

	cache    *cache.Cache
	log      *slog.Logger
	settings atomic.Pointer[Settings]
	jobs     atomic.Int64 // under way
	counters counters
}

// New returns a Frontend, which must be configured before it is used.
func New(store *cache.Cache, log *slog.Logger) *Frontend {
	recorder := telemetry.New(telemetry.Options{Logger: log, Peek: store.UseAnswer})
	panics := &logging.PanicCounter{Log: log}
	recorder.Log.Panics = panics
	return &Frontend{Recorder: recorder, Panics: panics, Inflight: resolve.NewInflight(), cache: store, log: log}
}

// Configure puts settings in force. If they change any answer, flush the cache afterwards.
func (f *Frontend) Configure(settings Settings) { f.settings.Store(&settings) }

// Answer appends the reply to a query that is a hit, or fails a check. A hit
// allocates nothing unless it is sampled. dst must be empty.
func (f *Frontend) Answer(dst, packet []byte, client wire.Client, now wire.Time) ([]byte, listen.Outcome) {
	var q wire.Query
	if !q.Parse(packet) {
		f.Recorder.Dropped()
		return nil, listen.Ignored
	}
	s := f.settings.Load()
	limit := s.limit(&q, client.Transport)
	if rejection := s.check(&q); rejection != nil {
		return f.replied(client, packet, rejection.AppendReply(dst, &q, now, limit, s.EDNSSize), wire.RouteNone)
	}
	if q.Type == wire.TypeANY {
		answer := answerANY(q.AppendKey(nil).Name(), q.Class, now, s.HideTTL)
		return f.replied(client, packet, answer.AppendReply(dst, &q, now, limit, s.EDNSSize), wire.RouteLocal)
	}
	if s.localOnly(&q) {
		return nil, listen.Pending
	}
	var buf [wire.MaxKeyLen]byte
	key := q.AppendKey(buf[:0])
	reply, hit := f.cache.AppendReply(dst, key, &q, now, limit, s.EDNSSize)
	if hit == cache.Miss && s.Views.Several() {
		key = key.In(s.Views.Of(client).View)
		reply, hit = f.cache.AppendReply(dst, key, &q, now, limit, s.EDNSSize)
	}
	if hit == cache.Miss {
		return nil, listen.Pending
	}
	if weight := f.Recorder.Hit(reply); weight > 0 {
		f.reportHit(client, key, packet, reply, weight)
	}
	if hit == cache.RefreshDue {
		f.Prefetch(key)
	}
	return reply, listen.Replied
}

// Truncate appends the reply that sends a limited client to TCP.
func (f *Frontend) Truncate(dst, packet []byte) []byte {
	var q wire.Query
	if !q.Parse(packet) || !q.Standard() || q.Malformed || q.BadName {
		return nil
	}
	slip := wire.Answer{Flags: wire.TC}
	return slip.AppendReply(dst, &q, 0, wire.MinUDPSize, f.settings.Load().EDNSSize)
}

// limit returns the size of the longest reply that may be sent.
func (s *Settings) limit(q *wire.Query, transport wire.Transport) int {
	if transport != wire.UDP {
		return wire.MaxMessageLen
	}
	return int(max(min(q.UDPSize, s.EDNSSize), wire.MinUDPSize))
}

// localOnly reports whether only local data may answer q.
func (s *Settings) localOnly(q *wire.Query) bool {
	return q.Class != wire.ClassIN || !q.Flags.Has(wire.RD) && (s.NonRecursive == Refuse || s.NonRecursive == Drop)
}
