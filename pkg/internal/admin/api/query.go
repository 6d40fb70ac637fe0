package api

import (
	"context"
	"net/http"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func (s *service) query(r *http.Request, query control.Query) (any, error) {
	q, err := parseQuestion(query.Name, query.Type)
	if err != nil {
		return nil, err
	}
	ctx, start := r.Context(), time.Now()
	if query.Trace {
		ctx, _ = trace.Start(ctx)
	}
	answer, absent := s.answer(ctx, q, query)
	if query.Search && !dns.IsFqdn(query.Name) && absent && s.engine.Routes.Current().Router.Searchable(q.Name) {
		if found, ok := s.search(ctx, q, query); ok {
			answer = found
		}
	}
	answer.Millis = millis(time.Since(start))
	if query.Trace {
		for _, step := range trace.From(ctx).Steps() {
			answer.Trace = append(answer.Trace, control.Step{Kind: string(step.Kind), Depth: step.Depth, Text: Printable(step.Text), Millis: millis(step.Took)})
		}
	}
	return answer, nil
}

// search does what a stub resolver does with a name that does not exist as it
// is. The routes themselves search only for names with fewer than ndots dots.
func (s *service) search(ctx context.Context, q wire.Question, query control.Query) (control.Answer, bool) {
	for _, suffix := range s.engine.Routes.Current().SearchList() {
		name, fits := q.Name.Rebase(wire.Root, suffix)
		if !fits {
			continue
		}
		if answer, absent := s.answer(ctx, wire.NewQuestion(name, q.Type), query); !absent {
			return answer, true
		}
	}
	return control.Answer{}, false
}

func (s *service) answer(ctx context.Context, q wire.Question, query control.Query) (_ control.Answer, absent bool) {
	msg, status := s.engine.Lookup(ctx, q.Name, q.Type, query.CheckingDisabled)
	absent = msg.Rcode == wire.NXDomain || dnssec.EndsInCompactDenial(q.Name, msg)
	if absent && !query.DNSSEC {
		msg.Rcode = wire.NXDomain // as for a client without DO
	}
	return control.Answer{
		Name: q.Name.String(), Type: q.Type.String(), Rcode: msg.Rcode.String(), DNSSEC: status.String(),
		Answer:    recordsOf(RRs(msg.Answer, q.Type, query.DNSSEC)),
		Authority: recordsOf(RRs(msg.Authority, q.Type, query.DNSSEC)),
		Cause:     causeOf(msg.Cause),
	}, absent
}
