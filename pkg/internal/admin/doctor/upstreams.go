package doctor

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func (e *exam) upstreams(ctx context.Context) {
	cfg := *e.Config
	cfg.Blocking.Lists, cfg.Blocking.RPZ = nil, nil // they are slow to read, and bear on no server
	resolver, err := engine.New(&cfg, engine.Options{Access: engine.Peek, Logger: slog.New(slog.DiscardHandler), Own: routes.ListeningOn(e.listening())})
	if err != nil {
		e.add("data", Fail, "correct it; `shortstop config check` tests the files", "%v", err)
		return
	}
	defer resolver.Close()
	for _, reach := range resolver.Routes.Probe(ctx) {
		if e.reach(reach) && reach.Root && cfg.DNSSEC {
			e.validation(resolver.Lookup(ctx, wire.Root, wire.TypeSOA, false))
		}
	}
}

// reach reports whether any of the servers has answered.
func (e *exam) reach(r routes.GroupProbe) bool {
	check, cure := "upstream", "check its address, the route, the firewall and outgoing_ip, and that it serves this host"
	if r.Root {
		check, cure = "roots", `allow UDP and TCP to port 53 of any address, or forward "." to a resolver that you can reach`
	}
	good := slices.DeleteFunc(slices.Clone(r.Servers), func(c routes.ServerProbe) bool { return c.Err != nil })
	level := Warn
	if len(good) == 0 {
		level = Fail
	} else {
		fastest := slices.MinFunc(good, func(a, b routes.ServerProbe) int { return int(a.Took - b.Took) })
		e.ok(check, "%s: %d of %d answer, %s in %v", r.Label, len(good), len(r.Servers), fastest.Server, fastest.Took.Round(100*time.Microsecond))
	}
	for _, contact := range r.Servers {
		switch {
		case contact.Err == nil:
		case !r.Root:
			e.add(check, level, cure, "%s: %s: %v", r.Label, contact.Server, contact.Err)
		case level == Fail: // many hosts reach only some of the roots, such as those of one IP version
			e.add(check, level, cure, "none of the %d root servers answers: %v", len(r.Servers), contact.Err)
			return false
		}
	}
	return len(good) > 0
}

func (e *exam) validation(reply *wire.Message, status wire.Status) {
	switch cause := reply.Cause; {
	case cause == nil:
		e.ok("dnssec", "the root zone is %v", status)
	case cause.Code == wire.EDESignatureExpired || cause.Code == wire.EDESignatureNotYetValid:
		e.add("clock", Fail, clockCure, "it shows %s, at which the root's signatures do not hold: %v", time.Now().UTC().Format(time.RFC3339), cause)
	default:
		e.add("dnssec", Fail, "check trust_anchors, and that nothing on the way intercepts port 53", "the root zone does not validate: %v", cause)
	}
}
