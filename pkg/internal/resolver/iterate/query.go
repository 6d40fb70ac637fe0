package iterate

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// maxMinimisedAttempts is how many servers get a minimised question, which we can do without.
const maxMinimisedAttempts = 3

// A zoneQuery puts one question to the servers of one zone, one after the other.
type zoneQuery struct {
	walk *Walk
	candidates
	query    Query // the latest
	fullName bool  // it is the question itself, and no minimised query
	pending  bool  // the query is under way

	// Servers that get their turn when all others have had theirs, the lowest reason first.
	lastResorts []lastResort

	empty    *wire.Message // says NODATA, if no server says anything better
	attempts int
	lastErr  error
}

type lastResort struct {
	addr   netip.AddrPort
	reason deferReason
}

type deferReason uint8

const (
	wasLame    deferReason = iota
	isResolver             // a recursive-only server, which is asked with RD
	wasSilent
)

func (w *Walk) beginQuery(q wire.Question, fullName bool) {
	w.current, w.asking = zoneQuery{walk: w, candidates: w.candidates(), fullName: fullName}, true
	w.current.query = Query{Request: upstream.Request{Question: q}, Zone: w.at.Zone(), Minimised: !fullName}
}

// next returns the next reply that is of use.
func (p *zoneQuery) next() (*wire.Message, scrub.Reply, error) {
	for task := p.walk.task; ; {
		if !p.pending {
			if found, err := p.choose(); err != nil {
				return nil, scrub.Reply{}, err
			} else if !found {
				return p.giveUp()
			}
			p.attempts++
		}
		msg, err := task.Ask(&p.query)
		if p.pending = async.Pending(err); p.pending || errors.Is(err, zonelimit.ErrBusy) {
			return nil, scrub.Reply{}, err
		}
		var reply scrub.Reply
		if reply, p.lastErr = p.read(msg, err); p.lastErr == nil {
			return msg, reply, nil
		}
	}
}

func (p *zoneQuery) giveUp() (*wire.Message, scrub.Reply, error) {
	switch msg := p.empty; {
	case msg != nil:
		p.empty = nil
		return msg, scrub.Reply{Chain: []scrub.NamedStep{{Name: p.query.Question.Name}}}, nil
	case p.lastErr == nil:
		return nil, scrub.Reply{}, p.walk.noServerError(&p.candidates)
	}
	return nil, scrub.Reply{}, fmt.Errorf("no server of %s answers: %w", p.query.Zone, p.lastErr)
}

// choose sets the query's server: a healthy one, if there is one or one can be found.
func (p *zoneQuery) choose() (found bool, err error) {
	w, q := p.walk, &p.query
	q.Flags, q.FullTimeout, q.MaxSends, q.First, q.Healthy = 0, false, 0, p.attempts == 0, false
	if p.lookingUp {
		if err := w.lookUp(&p.candidates); err != nil {
			return false, err
		}
	}
	for {
		if err := w.task.Exhausted(); err != nil || w.task.OutOfTime() || !p.fullName && p.attempts >= maxMinimisedAttempts {
			return false, err
		}
		if q.Addr.IsValid() { // only now, as most queries need no second server
			p.ready, q.Addr = slices.DeleteFunc(slices.Clone(p.ready), func(addr netip.AddrPort) bool { return addr == q.Addr }), netip.AddrPort{}
		}
		i, state := 0, upstream.Unusable
		if len(p.ready) > 0 {
			i, state = w.it.Transport.Pick(p.ready, w.task.Now())
		}
		if state != upstream.Healthy && w.canFindMore(&p.candidates) {
			if err := w.findMore(&p.candidates); err != nil {
				return false, err
			}
			continue
		}
		if state == upstream.Unusable {
			return p.chooseLastResort(), nil
		}
		if q.Addr = p.ready[i]; w.it.isLame(q.Zone, q.Addr, w.task.Now()) {
			p.deferServer(wasLame)
			continue
		}
		q.FullTimeout = p.fullName && len(p.ready) == 1 && len(p.lastResorts) == 0 && !w.canFindMore(&p.candidates)
		q.Healthy = state == upstream.Healthy
		return true, nil
	}
}

// deferServer gives the server of the query another turn, after all deferred for the same reason.
func (p *zoneQuery) deferServer(why deferReason) {
	at := len(p.lastResorts)
	for at > 0 && p.lastResorts[at-1].reason > why {
		at--
	}
	p.lastResorts = slices.Insert(p.lastResorts, at, lastResort{p.query.Addr, why})
}

func (p *zoneQuery) chooseLastResort() bool {
	if len(p.lastResorts) == 0 {
		return false
	}
	next, q := p.lastResorts[0], &p.query
	q.Addr, p.lastResorts = next.addr, p.lastResorts[1:]
	switch next.reason {
	case isResolver:
		q.Flags = wire.RD
	case wasSilent:
		q.FullTimeout, q.MaxSends = len(p.lastResorts) == 0, upstream.MaxSends-1
	}
	return true
}

// read scrubs the reply to the query. An error says why another server is to be asked.
func (p *zoneQuery) read(msg *wire.Message, err error) (scrub.Reply, error) {
	q := &p.query
	if err != nil {
		if firstTurn := q.MaxSends == 0; p.fullName && firstTurn && !q.FullTimeout && wire.AsError(err).Code == wire.EDENoReachableAuthority {
			p.deferServer(wasSilent)
		}
		return scrub.Reply{}, err
	}
	reply, err := scrub.Read(msg, q.Question, q.Zone)
	// One that refuses is left alone: it may be this very resolver, which would then wait for itself.
	if msg.Flags&(wire.AA|wire.RA) == wire.RA && !q.Flags.Has(wire.RD) && reply.Referral == nil && msg.Rcode != wire.Refused {
		p.deferServer(isResolver)
		err = errors.New("it is a resolver, not an authority")
	}
	if err == nil {
		for i := range reply.Chain {
			reply.Chain[i].Server = q.Addr
		}
		return reply, nil
	}
	if errors.Is(err, scrub.ErrEmpty) {
		p.empty = msg
	}
	if t := p.walk.task.Trace(); t != nil {
		t.Notef(trace.Server, "%s is of no use for %s: %v", q.Addr.Addr(), q.Zone, err)
	}
	if p.fullName {
		p.walk.it.markLame(q.Zone, q.Addr, p.walk.task.Now())
	}
	return scrub.Reply{}, wire.Errorf(wire.EDENoReachableAuthority, "%s: %v", q.Addr.Addr(), err)
}

const (
	lameFor = 5 * time.Second
	maxLame = 8192
)

// A lameKey is a server that is useless for a zone. Such a server tends to be
// quick, so the choice by round trip alone would favour it.
type lameKey struct {
	zone wire.Name
	addr netip.AddrPort
}

func (it *Iterator) markLame(zone wire.Name, addr netip.AddrPort, now time.Time) {
	it.lameUntil.Put(lameKey{zone, addr}, func(until *time.Time) { *until = now.Add(lameFor) })
}

func (it *Iterator) isLame(zone wire.Name, addr netip.AddrPort, now time.Time) bool {
	until := it.lameUntil.Find(lameKey{zone, addr})
	return until != nil && now.Before(*until)
}
