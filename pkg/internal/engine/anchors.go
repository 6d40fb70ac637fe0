package engine

import (
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// followRootKeys fetches the root's keys as often as RFC 5011 §2.3 asks, even
// if no client needs them. Validating them shows them to the tracker.
func (e *Engine) followRootKeys() {
	const firstFetch = time.Minute // a resolver in use has fetched them by then
	for wait := firstFetch; ; wait = e.Routes.RootKeys.NextRefresh(wire.Now()) {
		select {
		case <-e.ctx.Done():
			return
		case <-time.After(wait):
		}
		if err := e.refreshRootKeys(); err != nil && e.ctx.Err() == nil {
			e.log.Warn("the root's keys could not be refreshed", "cause", err)
		}
	}
}

func (e *Engine) refreshRootKeys() (err error) {
	defer e.Front.Panics.Catch(&err)
	resolver, q := e.Routes.Current().Router.Resolver, wire.NewQuestion(wire.Root, wire.TypeDNSKEY)
	up := resolver.Upstreams.For(q)
	if resolver.Validator == nil || resolver.Validator.Root == nil || !up.Validate {
		return nil
	}
	return resolver.Run(e.ctx, e.Cache.Epoch(), func(task *resolve.Task) error { return task.Refetch(q, up) })
}

func (e *Engine) saveRootKeys(events []string) {
	for _, event := range events {
		e.log.Info("root trust anchor", "event", event)
	}
	if e.Data.DB == nil {
		return
	}
	e.savingKeys.Lock() // so that the later state is written last
	defer e.savingKeys.Unlock()
	state, err := e.Routes.RootKeys.MarshalBinary()
	if err == nil {
		err = e.Data.DB.SetAnchors(state)
	}
	if err != nil {
		e.log.Error("the state of the trust anchors was not saved", "cause", err)
	}
}
