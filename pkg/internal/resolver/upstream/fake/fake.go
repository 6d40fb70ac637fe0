// Package fake runs exchanges without sockets, for tests on a fake clock.
package fake

import (
	"context"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Run ends x with what exchange returns. That has a goroutine of its own, and a context with x's deadline.
func Run(x *upstream.Exchange, exchange func(context.Context) (*wire.Message, error)) {
	go func() {
		ctx := context.Background()
		if !x.Deadline.IsZero() {
			var cancel context.CancelFunc
			ctx, cancel = context.WithDeadline(ctx, x.Deadline)
			defer cancel()
		}
		reply, err := exchange(ctx)
		x.Finish(upstream.Result{Reply: reply, Err: err, Sends: 1})
	}()
}

// A Transport starts exchanges by calling itself. Its servers are always healthy.
type Transport func(*upstream.Exchange)

// Start implements upstream.Starter.
func (t Transport) Start(x *upstream.Exchange, _ time.Time) { t(x) }

// Pick takes the first.
func (Transport) Pick([]netip.AddrPort, time.Time) (int, upstream.State) { return 0, upstream.Healthy }

// HealthOf implements forward.Client.
func (Transport) HealthOf(upstream.Server) upstream.Health { return upstream.Health{} }

// Overdue implements forward.Client.
func (Transport) Overdue(upstream.Server, upstream.Request) time.Duration { return time.Second }

// Probe does nothing.
func (Transport) Probe(upstream.Server) {}

// Close does nothing.
func (Transport) Close() {}
