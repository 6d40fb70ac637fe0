package trace

import (
	"slices"
	"sync"
	"testing"
	"time"
)

func TestUntracedQueryPaysNothing(t *testing.T) {
	ctx := t.Context()
	if allocs := testing.AllocsPerRun(10, func() {
		if From(ctx) != nil || From(ctx).Nested() != nil {
			t.Error("a context without a trace got one")
		}
	}); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestStepsKeepTheirOrderAndDepth(t *testing.T) {
	ctx, trace := Start(t.Context())
	From(ctx).Notef(Route, "iterate %s", "example.")
	trace.Nested().Nested().Timedf(Ask, time.Second, "server %d", 1)
	From(ctx).Nested().Notef(Cache, "hit")
	trace.Notef(Route, "iterate example.") // as the chain is routed again
	trace.Notef(DNSSEC, "secure")
	trace.Steps()[0].Text = "a change to a copy"
	want := []Step{{Route, 0, "iterate example.", 0}, {Ask, 2, "server 1", time.Second}, {Cache, 1, "hit", 0}, {DNSSEC, 0, "secure", 0}}
	if got := trace.Steps(); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestParallelLookUpsLoseNoStep(t *testing.T) {
	ctx, trace := Start(t.Context())
	var lookUps sync.WaitGroup
	for range 8 {
		lookUps.Go(func() {
			for range 100 {
				From(ctx).Nested().Notef(Server, "after %d steps", len(trace.Steps()))
			}
		})
	}
	if lookUps.Wait(); len(trace.Steps()) != 800 {
		t.Errorf("%d steps, want 800", len(trace.Steps()))
	}
}
