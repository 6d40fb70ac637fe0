// Package iterate finds the servers of a name by following referrals, and asks
// them. It caches the delegations that it meets; answers are its caller's to
// validate and to cache.
//
// It is parent-centric: a delegation lasts as long as the parent said, and no
// longer than the one above it, whatever the child says of itself.
package iterate

import (
	"context"
	"net/netip"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/panics"
	"github.com/shortstop-dns/shortstop/pkg/internal/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Transport reaches servers and knows their health; see upstream.Client.
type Transport interface {
	Exchange(ctx context.Context, server upstream.Server, req upstream.Request) (*wire.Message, error)
	Pick(addrs []netip.AddrPort) (int, upstream.State)
}

// A Task is the client's query on whose behalf the iterator works.
type Task interface {
	Epoch() cache.Epoch
	// Spend takes one upstream query from the budget.
	Spend() error
	// Exhausted returns why the task can do no more, or nil.
	Exhausted() error
	// Addresses resolves a server's name; typ is A or AAAA.
	Addresses(ctx context.Context, host wire.Name, typ wire.Type) ([]netip.Addr, error)
	// KnownAddresses is Addresses of both types, without asking anyone.
	KnownAddresses(host wire.Name) []netip.Addr
}

// Options configures an Iterator.
type Options struct {
	Transport Transport
	Cache     *cache.Cache
	Panics    *panics.Tally

	Roots          []netip.AddrPort // used as they are; with none, the built-in ones are primed
	IPv4, IPv6     bool
	QueryLocalhost bool
	Minimise       bool
	MaxTTL         uint32
	MaxPerZone     int // resolutions that may wait for one zone's servers
}

// An Iterator is safe for concurrent use.
type Iterator struct {
	Options
	priming priming
	probing probesInFlight
	lame    lameServers

	waiting, waitingOnFailed zoneLoad
}

// New returns an Iterator. Its background work ends with ctx.
func New(ctx context.Context, opts Options) *Iterator {
	return &Iterator{Options: opts, priming: priming{ctx: ctx}}
}

// An Answer is a scrubbed reply to the question itself.
type Answer struct {
	Chain []scrub.Step
	Rank  cache.Rank
	Zone  wire.Name // the closest known cut above the name
	Until wire.Time // when the delegation of Zone ends
}

// Accept takes an answer, or refuses it so that the zone's next server is asked.
type Accept func(Answer) error

// Resolve walks down from a position until an answer to q is accepted.
func (it *Iterator) Resolve(ctx context.Context, task Task, from Position, q wire.Question, accept Accept) error {
	w := walk{Iterator: it, task: task, Position: from, question: q, minimise: it.Minimise}
	for {
		var done bool
		var err error
		if probe, ok := w.nextProbe(); ok {
			err = w.probe(ctx, probe)
		} else {
			done, err = w.ask(ctx, accept)
		}
		if done || err != nil {
			return err
		}
	}
}

// A walk is one question's way down the tree.
type walk struct {
	*Iterator
	Position
	task     Task
	question wire.Question
	misses   misses

	minimise bool
	probes   int
	// seekParent is set once a server has answered for DS from the child's side:
	// it serves the child and a zone further up, and the parent lies in between.
	seekParent bool
}

// ask puts the question itself to the current zone, and descends if referred.
func (w *walk) ask(ctx context.Context, accept Accept) (done bool, err error) {
	err = w.poll(ctx, w.question, true, func(msg *wire.Message, reply scrub.Reply) error {
		if reply.Referral != nil {
			w.descend(ctx, reply.Referral)
			return nil
		}
		if w.fromChildSide(reply) && !w.seekParent && w.Zone() != w.question.Home() {
			w.seekParent, w.labels = true, w.Zone().Labels()
			return nil
		}
		answer := Answer{reply.Chain, cache.Unconfirmed, w.Zone(), w.cut.Expires}
		if msg.Flags.Has(wire.AA) {
			answer.Rank = cache.Authoritative
		}
		if err := accept(answer); err != nil {
			return err
		}
		done = true
		w.learnSpares(msg)
		return nil
	})
	return done, err
}

func (w *walk) fromChildSide(reply scrub.Reply) bool {
	return w.question.Type == wire.TypeDS && wire.Find(reply.Chain[0].Authority, w.question.Name, wire.TypeSOA) != nil
}

func (w *walk) descend(ctx context.Context, referral *scrub.Referral) {
	if t := trace.From(ctx); t != nil {
		t.Notef(trace.Server, "referral to %s, served by %v", referral.NS.Name, referral.NS.Targets())
	}
	w.Position, w.misses = w.Descend(w.task.Epoch(), w.cut.Expires, referral), misses{}
}
