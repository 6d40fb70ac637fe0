package doctor

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func (c *checker) upstreams(ctx context.Context) {
	cfg := *c.Config
	cfg.Blocking.Lists, cfg.Blocking.RPZ = nil, nil // they are slow to read, and bear on no server
	resolver, err := engine.New(&cfg, engine.Options{Access: engine.ReadOnly, Logger: slog.New(slog.DiscardHandler), IsOwn: process.ListeningOn(c.listening())})
	if err != nil {
		c.add("data", Fail, "correct it; `shortstop config check` tests the files", "%v", err)
		return
	}
	defer resolver.Close()
	for _, probe := range resolver.Routes.Probe(ctx) {
		if c.probeResult(probe) && probe.Root && cfg.DNSSEC {
			c.validation(resolver.Lookup(ctx, wire.Root, wire.TypeSOA, false))
		}
	}
}

// probeResult reports whether any of the servers has answered.
func (c *checker) probeResult(r routes.GroupProbe) bool {
	check, hint := "upstream", "check its address, the route, the firewall and outgoing_ip, and that it serves this host"
	if r.Root {
		check, hint = "roots", `allow UDP and TCP to port 53 of any address, or forward "." to a resolver that you can reach`
	}
	good := slices.DeleteFunc(slices.Clone(r.Servers), func(p routes.ServerProbe) bool { return p.Err != nil })
	level := Warn
	if len(good) == 0 {
		level = Fail
	} else {
		fastest := slices.MinFunc(good, func(a, b routes.ServerProbe) int { return int(a.Took - b.Took) })
		c.ok(check, "%s: %d of %d answer, %s in %v", r.Label, len(good), len(r.Servers), fastest.Server, fastest.Took.Round(100*time.Microsecond))
	}
	for _, server := range r.Servers {
		switch {
		case server.Err == nil:
		case !r.Root:
			c.add(check, level, hint, "%s: %s: %v", r.Label, server.Server, server.Err)
		case level == Fail: // many hosts reach only some of the roots, such as those of one IP version
			c.add(check, level, hint, "none of the %d root servers answers: %v", len(r.Servers), server.Err)
			return false
		}
	}
	return len(good) > 0
}

func (c *checker) validation(reply *wire.Message, status wire.Status) {
	switch cause := reply.Cause; {
	case cause == nil:
		c.ok("dnssec", "the root zone is %v", status)
	case cause.Code == wire.EDESignatureExpired || cause.Code == wire.EDESignatureNotYetValid:
		c.add("clock", Fail, clockHint, "it shows %s, at which the root's signatures do not hold: %v", time.Now().UTC().Format(time.RFC3339), cause)
	default:
		c.add("dnssec", Fail, "check trust_anchors, and that nothing on the way intercepts port 53", "the root zone does not validate: %v", cause)
	}
}
