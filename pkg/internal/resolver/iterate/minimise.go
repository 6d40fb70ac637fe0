package iterate

import (
	"errors"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The limits that RFC 9156 §2.3 suggests.
const (
	maxMinimised      = 10
	oneLabelMinimised = 4
)

// nextMinimised returns the shortened question that comes before the real one, if any.
func (w *Walk) nextMinimised() (wire.Question, bool) {
	name := w.question.Name
	hidden := name.Labels() - w.at.labels
	switch {
	case hidden <= 1:
		return wire.Question{}, false
	case w.seekParent:
		return wire.NewQuestion(name.Suffix(w.at.labels+1), wire.TypeNS), true
	case !w.minimise || w.minimised >= maxMinimised:
		return wire.Question{}, false
	}
	added := 1
	if w.minimised >= oneLabelMinimised {
		added = max(hidden/(maxMinimised-w.minimised), 1)
	}
	return wire.NewQuestion(name.Suffix(w.at.labels+added), wire.TypeA), added < hidden
}

// minimisedAnswered takes in an answer about an ancestor of the name, which is no referral.
func (w *Walk) minimisedAnswered(msg *wire.Message, step *scrub.NamedStep) {
	w.at.labels = step.Name.Labels()
	switch {
	case w.seekParent:
		if servers := scrub.OwnServers(msg, step.Name, w.at.Zone()); servers != nil {
			w.descend(servers)
		}
	case step.Rcode == wire.NoError && wire.FindType(step.Answer, wire.TypeDNAME) == nil:
		w.rememberNoCut(step.Name, &step.AnswerStep)
	default:
		w.minimise = false // NXDOMAIN may be a broken server's word for an empty non-terminal
	}
}

// minimisedFailed only ends the minimising, as many servers mishandle such questions.
func (w *Walk) minimisedFailed(err error) error {
	if w.task.OutOfTime() || w.task.Exhausted() != nil || errors.Is(err, zonelimit.ErrBusy) {
		return err
	}
	if t := w.task.Trace(); t != nil {
		t.Notef(trace.Server, "the shortened question failed, so the full one follows")
	}
	w.minimise, w.at.labels = false, w.question.Name.Labels()
	return nil
}

// rememberNoCut spares the names below this one the same minimised query.
func (w *Walk) rememberNoCut(name wire.Name, reply *wire.AnswerStep) {
	var ttl uint32
	if soa := wire.FindType(reply.Authority, wire.TypeSOA); soa != nil {
		ttl = soa.NegativeTTL()
	} else if len(reply.Answer) > 0 {
		ttl = reply.Answer[0].TTL
	}
	now := w.now()
	w.it.store(w.task.Epoch(), name, &wire.AnswerStep{StoredAt: now, Expires: min(now+wire.Time(min(ttl, w.it.MaxTTL)), w.at.cut.Expires)})
}
