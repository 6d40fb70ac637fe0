// Package iterate finds the servers of a name by following referrals, and
// decides whom to ask what. It caches the delegations that it meets; sending
// queries, and validating and caching answers, are its caller's.
//
// It is parent-centric: a delegation lasts as long as the parent said, and no
// longer than the one above it, whatever the child says of itself.
package iterate

import (
	"context"
	"errors"
	"hash/maphash"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/lru"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Transport reaches servers and knows their health; see upstream.Client.
type Transport interface {
	upstream.Starter
	Pick(addrs []netip.AddrPort, now time.Time) (int, upstream.State)
}

// A Task is the resolution on whose behalf a Walk works. Ask and Addresses may
// return async.ErrPending.
type Task interface {
	Epoch() *cache.Epoch
	Now() time.Time
	Trace() *trace.Trace
	// Exhausted returns the limit on work that the task has met, or nil.
	Exhausted() error
	// OutOfTime reports whether its deadline has passed.
	OutOfTime() bool
	// Ask sends a query. The reply is for reading only.
	Ask(q *Query) (*wire.Message, error)
	// Addresses resolves the name of one of zone's servers; the type is A or AAAA.
	Addresses(zone wire.Name, q wire.Question) ([]netip.Addr, error)
	// KnownAddresses returns a server's addresses of both types, without asking anyone.
	KnownAddresses(host wire.Name) []netip.Addr
}

// A Query is one request to one of a zone's servers.
type Query struct {
	upstream.Request
	Zone wire.Name
	Addr netip.AddrPort
	// Minimised marks a question that other names lead to as well, so it is sent once for all. With
	// many in flight, a forged reply would need to match just any one (RFC 5452 §5).
	Minimised bool
	First     bool // no other has been sent for this question
	Healthy   bool // the server is healthy, and no last resort
}

// Options configures an Iterator.
type Options struct {
	Transport Transport
	Cache     *cache.Cache
	Panics    *logging.PanicCounter

	Roots          []netip.AddrPort // used as they are; with none, the built-in ones are primed
	IPv4, IPv6     bool
	QueryLocalhost bool
	Minimise       bool
	MaxTTL         uint32
}

// An Iterator is safe for concurrent use.
type Iterator struct {
	Options
	seed        maphash.Seed
	delegations *cache.Decoded[delegation]
	roots       roots
	lameUntil   *lru.Table[lameKey, time.Time]
}

// New returns an Iterator. Its background work ends with ctx.
func New(ctx context.Context, opts Options) *Iterator {
	it := &Iterator{Options: opts, seed: maphash.MakeSeed(), lameUntil: lru.New[lameKey, time.Time](maxLame)}
	it.delegations = cache.NewDecoded(opts.Cache, it.decode)
	it.roots.ctx, it.roots.given = ctx, rootServedBy(opts.Roots)
	if len(opts.Roots) == 0 {
		it.roots.given = rootServedBy(rootHints)
	}
	return it
}

// An Answer is a scrubbed reply to the question itself.
type Answer struct {
	Chain []scrub.NamedStep
	Rank  cache.Rank
	Zone  wire.Name // the closest known cut above the name
	Until wire.Time // when the delegation of Zone ends

	msg *wire.Message
}

// A Walk follows referrals down the tree for one question.
type Walk struct {
	it       *Iterator
	task     Task
	question wire.Question
	at       ZoneCut
	failed   failedLookups

	current zoneQuery
	asking  bool

	minimise  bool
	minimised int
	// seekParent is set once a server has answered for DS from the child's side:
	// it serves the child and a zone further up, and the parent lies in between.
	seekParent bool
}

// Begin readies w to walk down from a cut, or from the root if none was found.
func (it *Iterator) Begin(w *Walk, task Task, from ZoneCut, q wire.Question) {
	if from.cut == nil {
		from.cut = it.rootDelegation(task.Now())
	}
	*w = Walk{it: it, task: task, question: q, at: from, minimise: it.Minimise}
}

// Next goes on until a server answers the question. It may return async.ErrPending.
// The caller follows an answer with Accept or with Reject.
func (w *Walk) Next() (Answer, error) {
	for {
		if answer, err := w.advance(); err != nil || answer.Chain != nil {
			return answer, err
		}
	}
}

// ErrNoReferral is the failure of a Walk whose question is answered where a referral was sought.
var ErrNoReferral = errors.New("the parent gives no referral")

// Renew goes on until a server refers to the question's name, and so renews
// that delegation. It may return async.ErrPending.
func (w *Walk) Renew() error {
	for w.at.Zone() != w.question.Name {
		if answer, err := w.advance(); err != nil {
			return err
		} else if answer.Chain != nil {
			return ErrNoReferral
		}
	}
	return nil
}

// advance takes in one reply of the current zone.
func (w *Walk) advance() (Answer, error) {
	if !w.asking {
		if minimised, ok := w.nextMinimised(); ok {
			w.minimised++
			w.beginQuery(minimised, false)
		} else {
			w.beginQuery(w.question, true)
		}
	}
	msg, reply, err := w.current.next()
	switch {
	case async.Pending(err):
		return Answer{}, err
	case err != nil && !w.current.fullName:
		err = w.minimisedFailed(err)
	case err != nil:
	case reply.Referral != nil:
		w.descend(reply.Referral)
	case !w.current.fullName:
		w.minimisedAnswered(msg, &reply.Chain[0])
	case w.fromChildSide(reply) && !w.seekParent && w.at.Zone() != w.question.AuthorityName():
		w.seekParent, w.at.labels = true, w.at.Zone().Labels()
	case msg.Flags.Has(wire.AA):
		return Answer{reply.Chain, cache.Authoritative, w.at.Zone(), w.at.cut.Expires, msg}, nil
	default:
		return Answer{reply.Chain, cache.Unconfirmed, w.at.Zone(), w.at.cut.Expires, msg}, nil
	}
	w.asking = false
	return Answer{}, err
}

// Accept ends the walk with an answer that has passed the caller's checks.
func (w *Walk) Accept(answer *Answer) { w.cacheChildServers(answer.msg) }

// Reject has Next ask the zone's next server.
func (w *Walk) Reject(why error) { w.current.lastErr = why }

func (w *Walk) fromChildSide(reply scrub.Reply) bool {
	return w.question.Type == wire.TypeDS && wire.Find(reply.Chain[0].Authority, w.question.Name, wire.TypeSOA) != nil
}

func (w *Walk) descend(referral *scrub.Referral) {
	if t := w.task.Trace(); t != nil {
		t.Notef(trace.Server, "referral to %s, served by %v", referral.NS.Name, referral.NS.Targets())
	}
	w.at, w.failed = w.it.Descend(w.task.Epoch(), w.now(), w.at.cut.Expires, referral), failedLookups{}
}

func (w *Walk) now() wire.Time { return wire.Time(w.task.Now().Unix()) }
