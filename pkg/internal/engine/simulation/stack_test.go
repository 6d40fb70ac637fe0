package simulation

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/iterate"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/zonelimit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/frontend"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// settings is the part of the configuration that a seed varies. min_ttl is 0.
type settings struct {
	maxTTL, staleMax               int64 // seconds
	maxInflight                    int
	minimise, aggressive, prefetch bool
}

func newSettings(d dice) settings {
	return settings{
		maxTTL: pick[int64](d, 600, 3600), staleMax: pick[int64](d, 0, 600, 86400, 86400), maxInflight: pick(d, 8, 4096, 4096),
		minimise: !d.oneIn(4), aggressive: !d.oneIn(4), prefetch: !d.oneIn(4),
	}
}

// A stack is the resolver, from its front end down to the transport.
type stack struct {
	front   *frontend.Frontend
	cache   *cache.Cache
	denials *dnssec.NSECCache
}

func newStack(t *testing.T, s settings, root *domain, transport iterate.Transport) *stack {
	ctx := context.Background() // nothing is cancelled or closed, so all work must end by itself
	steps, denials := cache.New(1<<20), dnssec.NewNSECCache(1<<20)
	anchors, err := dnssec.ParseAnchors([]string{root.current().DS()[0].String()})
	testenv.Check(t, err)
	data, err := local.Build(local.Options{})
	testenv.Check(t, err)

	walking := iterate.Options{Transport: transport, Cache: steps, IPv4: true, Minimise: s.minimise, MaxTTL: uint32(s.maxTTL)}
	for _, server := range root.servers {
		walking.Roots = append(walking.Roots, netip.AddrPortFrom(server.addr, 53))
	}
	resolving := resolve.Options{
		Cache: steps, Iterator: iterate.New(ctx, walking), Upstreams: resolve.NewUpstreams(nil, nil), RenewDelegations: s.prefetch,
		Validator: &dnssec.Validator{Anchors: anchors},
		TTL:       resolve.TTLPolicy{Max: uint32(s.maxTTL), MaxNegative: uint32(s.maxTTL)},
		Stale:     resolve.StalePolicy{Max: time.Duration(s.staleMax) * time.Second, After: 1800 * time.Millisecond},
	}
	if s.aggressive {
		resolving.NSECCache = denials
	}
	log := slog.New(slog.NewTextHandler(failOnWrite{t}, &slog.HandlerOptions{Level: slog.LevelError}))
	front := frontend.New(steps, log)
	front.Inflight.Limits.Configure(zonelimit.Policy{Adaptive: true, MaxInflight: s.maxInflight})
	resolving.Inflight = front.Inflight
	front.Configure(frontend.Settings{
		Router:   &route.Router{Local: data, Resolver: resolve.New(resolving), RejectBogus: true, Logger: log},
		EDNSSize: 1232, NonRecursive: frontend.Refuse, Prefetch: s.prefetch,
	})
	return &stack{front, steps, denials}
}

// failOnWrite keeps a panic that was recovered from passing as a mere SERVFAIL.
type failOnWrite struct{ t *testing.T }

func (w failOnWrite) Write(line []byte) (int, error) {
	w.t.Errorf("the resolver logs: %s", line)
	return len(line), nil
}

// exchange asks as over TCP, and returns the packed reply.
func (s *stack) exchange(query *dns.Msg) ([]byte, error) {
	packet, err := query.Pack()
	if err != nil {
		return nil, err
	}
	client := wire.Client{Transport: wire.TCP}
	if hit, outcome := s.front.Answer(nil, packet, client, wire.Now()); outcome != listen.Pending {
		return hit, nil
	}
	replies := make(chan []byte, 1)
	s.front.Resolve(packet, client, func(reply []byte) { replies <- slices.Clone(reply) })
	select {
	case reply := <-replies:
		return reply, nil
	case <-time.After(maxWait):
		return nil, errLate
	}
}

func (s *stack) flush(f flush) {
	scope := cache.Scope{Name: wire.MustName(f.name), Subtree: f.subtree}
	s.cache.Flush(scope, func() {
		s.denials.Forget(func(zone wire.Name) bool { return scope.Has(zone) || scope.Name.Within(zone) })
	})
}
