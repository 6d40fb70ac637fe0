package api

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"time"

	engineroutes "github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/frontend"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func (s *service) query(r *http.Request, query control.Query) (any, error) {
	q, err := parseQuestion(query.Name, query.Type)
	if err != nil {
		return nil, err
	}
	asker, err := s.askerOf(query)
	if err != nil {
		return nil, err
	}
	ctx, start := r.Context(), time.Now()
	if query.Trace {
		ctx, _ = trace.Start(ctx)
	}
	answer, absent := asker.answer(ctx, q, query)
	if query.Search && !dns.IsFqdn(query.Name) && absent && asker.view.Router.Searchable(q.Name) {
		if found, ok := asker.search(ctx, q, query); ok {
			answer = found
		}
	}
	if s.engine.Routes.Current().Views.Several() {
		answer.View = asker.view.Router.ViewName
	}
	answer.Millis = millis(time.Since(start))
	if query.Trace {
		for _, step := range trace.From(ctx).Steps() {
			answer.Trace = append(answer.Trace, control.Step{Kind: string(step.Kind), Depth: step.Depth, Text: Printable(step.Text), Millis: millis(step.Took)})
		}
	}
	return answer, nil
}

// An asker stands for the client that a Query is for.
type asker struct {
	front *frontend.Frontend
	view  *engineroutes.View
	addr  netip.Addr
}

func (s *service) askerOf(query control.Query) (a asker, err error) {
	if query.Client != "" {
		if a.addr, err = netip.ParseAddr(query.Client); err != nil {
			return a, fmt.Errorf("client: %.80q is not an IPv4 or IPv6 address", query.Client)
		}
	}
	current := s.engine.Routes.Current()
	a.front, a.addr = s.engine.Front, a.addr.Unmap()
	if a.view = current.Numbered(current.Views.Of(wire.Client{Addr: netip.AddrPortFrom(a.addr, 0)}).View); query.View != "" {
		view := current.Named(query.View)
		if view == nil {
			return a, fmt.Errorf("view %.80q %w (`shortstop status` lists the views)", query.View, store.ErrNotFound)
		}
		a.view = view
	}
	return a, nil
}

// search does what a stub resolver does with a name that does not exist as it
// is. The routes themselves search only for names with fewer than ndots dots.
func (a asker) search(ctx context.Context, q wire.Question, query control.Query) (control.Answer, bool) {
	for _, suffix := range a.view.Router.Search.Suffixes {
		name, fits := q.Name.Rebase(wire.Root, suffix)
		if !fits {
			continue
		}
		if answer, absent := a.answer(ctx, wire.NewQuestion(name, q.Type), query); !absent {
			return answer, true
		}
	}
	return control.Answer{}, false
}

func (a asker) answer(ctx context.Context, q wire.Question, query control.Query) (_ control.Answer, absent bool) {
	msg, status := a.front.Lookup(ctx, wire.NewKey(q.Name, q.Type, wire.KeyBits(true, query.CheckingDisabled)).In(a.view.Router.View), a.addr)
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
