package iterate

import (
	"context"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/trace"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The limits that RFC 9156 §2.3 suggests.
const (
	maxProbes      = 10
	oneLabelProbes = 4
)

// nextProbe returns the shortened question that comes before the real one, if any.
func (w *walk) nextProbe() (wire.Question, bool) {
	name := w.question.Name
	hidden := name.Labels() - w.labels
	switch {
	case hidden <= 1:
		return wire.Question{}, false
	case w.seekParent:
		return wire.Ask(name.Suffix(w.labels+1), wire.TypeNS), true
	case !w.minimise || w.probes >= maxProbes:
		return wire.Question{}, false
	}
	step := 1
	if w.probes >= oneLabelProbes {
		step = max(hidden/(maxProbes-w.probes), 1)
	}
	return wire.Ask(name.Suffix(w.labels+step), wire.TypeA), step < hidden
}

// probe looks for a cut at an ancestor of the name. Many servers mishandle such
// questions, so whatever goes wrong only ends the minimising.
func (w *walk) probe(ctx context.Context, q wire.Question) error {
	w.probes++
	err := w.poll(ctx, q, false, func(msg *wire.Message, reply scrub.Reply) error {
		if reply.Referral != nil {
			w.descend(ctx, reply.Referral)
			return nil
		}
		w.labels = q.Name.Labels()
		if link := &reply.Chain[0].Link; w.seekParent {
			if servers := scrub.OwnServers(msg, q.Name, w.Zone()); servers != nil {
				w.descend(ctx, servers)
			}
		} else if link.Rcode == wire.NoError && wire.FindType(link.Answer, wire.TypeDNAME) == nil {
			w.rememberNoCut(q.Name, link)
		} else {
			w.minimise = false // NXDOMAIN may be a broken server's word for an empty non-terminal
		}
		return nil
	})
	if err != nil && ctx.Err() == nil && w.task.Exhausted() == nil {
		if t := trace.From(ctx); t != nil {
			t.Notef(trace.Server, "the shortened question failed, so the full one follows")
		}
		w.minimise, w.labels, err = false, w.question.Name.Labels(), nil
	}
	return err
}

// rememberNoCut spares the names below this one the same probe.
func (w *walk) rememberNoCut(name wire.Name, reply *wire.Link) {
	var ttl uint32
	if soa := wire.FindType(reply.Authority, wire.TypeSOA); soa != nil {
		ttl = soa.NegativeTTL()
	} else if len(reply.Answer) > 0 {
		ttl = reply.Answer[0].TTL
	}
	now := wire.Now()
	if expires := min(now+wire.Time(min(ttl, w.MaxTTL)), w.cut.Expires); expires > now {
		w.Cache.PutLink(w.task.Epoch(), cache.Delegation, name, wire.TypeNS, &wire.Link{Born: now, Expires: expires}, cache.Authoritative)
	}
}
