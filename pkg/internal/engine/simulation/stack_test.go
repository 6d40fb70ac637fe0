package simulation

import (
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"

	"github.com/miekg/dns"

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

// newEngine returns an engine that is never closed, so that all its work must end by itself.
func newEngine(t *testing.T, s settings, root *domain, transport routes.Transport) *engine.Engine {
	cfg, maxTTL := config.Default(), time.Duration(s.maxTTL)*time.Second
	cfg.StateDir, cfg.SpecialZones, cfg.UpstreamIPv6 = t.TempDir(), false, false
	cfg.TrustAnchors = []string{root.current().DS()[0].String()}
	for _, server := range root.servers {
		cfg.RootServers = append(cfg.RootServers, netip.AddrPortFrom(server.addr, 53))
	}
	cfg.MaxInflight, cfg.QNameMinimisation, cfg.AggressiveNSEC = s.maxInflight, s.minimise, s.aggressive
	cfg.Cache.MinTTL, cfg.Cache.MaxTTL, cfg.Cache.MaxNegativeTTL = 0, maxTTL, maxTTL
	cfg.Cache.Size, cfg.Cache.StaleMax, cfg.Cache.Prefetch = 2<<20, time.Duration(s.staleMax)*time.Second, s.prefetch
	log := slog.New(slog.NewTextHandler(failOnWrite{t}, &slog.HandlerOptions{Level: slog.LevelError}))
	e, err := engine.New(cfg, engine.Options{Access: engine.ReadOnly, Transport: transport, Logger: log})
	testenv.Check(t, err)
	return e
}

// failOnWrite keeps a panic that was recovered from passing as a mere SERVFAIL.
type failOnWrite struct{ t *testing.T }

func (w failOnWrite) Write(line []byte) (int, error) {
	w.t.Errorf("the resolver logs: %s", line)
	return len(line), nil
}

// exchange asks as over TCP, and returns the packed reply.
func (r *run) exchange(query *dns.Msg) ([]byte, error) {
	packet, err := query.Pack()
	if err != nil {
		return nil, err
	}
	client := wire.Client{Transport: wire.TCP}
	if hit, outcome := r.engine.Front.Answer(nil, packet, client, wire.Now()); outcome != listen.Pending {
		return hit, nil
	}
	replies := make(chan []byte, 1)
	r.engine.Front.Resolve(packet, client, func(reply []byte) { replies <- slices.Clone(reply) })
	select {
	case reply := <-replies:
		return reply, nil
	case <-time.After(maxWait):
		return nil, errLate
	}
}
