package daemon

import (
	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// admitPolicy leaves the views' numbers in the order of the config; see policyInForce.
func admitPolicy(cfg *config.Config) admit.Policy {
	r := &cfg.RateLimit
	policy := admit.Policy{Limit: admit.Limit{
		Enabled: r.Enabled, QueriesPerSecond: r.QueriesPerSecond, Burst: r.Burst, Exempt: r.Exempt,
		MaxBuckets: r.MaxBuckets, CleanupInterval: r.CleanupInterval, DropWhenFull: r.WhenFull == "drop",
		IPv4Prefix: r.IPv4Prefix, IPv6Prefix: r.IPv6Prefix, Slip: r.Slip,
	}}
	for _, rule := range cfg.Allow {
		policy.Allow = append(policy.Allow, admit.Rule(rule))
	}
	for i := range cfg.Views {
		own := &cfg.InView(&cfg.Views[i]).RateLimit
		policy.Views = append(policy.Views, admit.View{
			ID: wire.DefaultView + 1 + wire.View(i), Clients: cfg.Views[i].Clients,
			Enabled: own.Enabled, QueriesPerSecond: own.QueriesPerSecond, Burst: own.Burst,
		})
	}
	policy.RefuseDenied = cfg.Denied == "refuse"
	policy.Proxies, policy.Forwarders = cfg.ProxyProtocol.From, cfg.TLS.TrustedProxies
	return policy
}

// policyInForce has the numbers under which the engine files each view's answers.
func policyInForce(e *engine.Engine) admit.Policy {
	current := e.Routes.Current()
	policy := admitPolicy(current.Config)
	for i := range policy.Views {
		policy.Views[i].ID = current.Named(current.Config.Views[i].Name).Router.View
	}
	return policy
}
