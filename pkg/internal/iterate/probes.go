package iterate

import (
	"context"
	"net/netip"
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/internal/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// probesInFlight makes one query of the identical probes that different names
// below one cut lead to. With many in flight, a forged reply would need to match
// just any one of them (RFC 5452 §5).
type probesInFlight struct {
	mu    sync.Mutex
	byKey map[probeKey]*sharedProbe
}

type probeKey struct {
	upstream.Server
	upstream.Request
}

type sharedProbe struct {
	done  chan struct{}
	reply *wire.Message
	err   error
}

func (p *probesInFlight) exchange(ctx context.Context, transport Transport, addr netip.AddrPort, req upstream.Request) (*wire.Message, error) {
	key := probeKey{upstream.Server{Addr: addr}, req}
	probe, leads := p.join(key)
	if leads {
		defer p.land(key, probe)
		probe.reply, probe.err = transport.Exchange(ctx, key.Server, req)
		return probe.reply, probe.err
	}
	select {
	case <-probe.done:
		return probe.reply, probe.err
	case <-ctx.Done():
		return nil, wire.Errorf(wire.EDENoReachableAuthority, "%s: no reply in time", addr.Addr())
	}
}

func (p *probesInFlight) join(key probeKey) (probe *sharedProbe, leads bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if probe, ok := p.byKey[key]; ok {
		return probe, false
	}
	if p.byKey == nil {
		p.byKey = map[probeKey]*sharedProbe{}
	}
	probe = &sharedProbe{done: make(chan struct{})}
	p.byKey[key] = probe
	return probe, true
}

func (p *probesInFlight) land(key probeKey, probe *sharedProbe) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.byKey, key)
	close(probe.done)
}
