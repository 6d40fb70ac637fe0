package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// MaxNTALifetime is the longest that RFC 7646 §4 wants a negative trust anchor to last.
const MaxNTALifetime = 7 * 24 * time.Hour

// AddNTA stops validation in a zone for a while, counted from now also if it was off already.
func (e *Engine) AddNTA(zone wire.Name, lifetime time.Duration) (store.NTA, error) {
	if lifetime < time.Second || lifetime > MaxNTALifetime {
		return store.NTA{}, fmt.Errorf("a negative trust anchor lasts from a second to a week, not %v (list a zone in insecure_zones to exempt it for good)", lifetime)
	}
	nta := store.NTA{Zone: zone, Expires: time.Now().Add(lifetime).Round(time.Second)}
	return nta, e.changeNTAs(func(data *store.Data) error { return data.SetNTA(nta) })
}

// DeleteNTA has a zone validated again.
func (e *Engine) DeleteNTA(zone wire.Name) error {
	return e.changeNTAs(func(data *store.Data) error {
		e.deleteExpiredNTAs()
		return data.DeleteNTA(zone)
	})
}

func (e *Engine) changeNTAs(write func(*store.Data) error) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	if e.Data.DB == nil {
		return edit.ErrNotOpen
	}
	if err := write(e.Data.DB); err != nil {
		return err
	}
	return e.rebuild(e.Config())
}

// stored returns the stored data that is in force.
func (e *Engine) stored() (store.Contents, error) {
	stored, err := e.Data.Contents()
	stored.NTAs = slices.DeleteFunc(slices.Clone(stored.NTAs), hasEnded)
	slices.SortFunc(stored.NTAs, func(a, b store.NTA) int { return wire.Compare(a.Zone, b.Zone) })
	return stored, err
}

// hasEnded is also true of one that a clock which was set back would let last too long.
func hasEnded(nta store.NTA) bool {
	left := time.Until(nta.Expires)
	return left <= 0 || left > MaxNTALifetime+time.Second
}

// scheduleNTAs has expireNTAs run when the first of those in force ends.
func (e *Engine) scheduleNTAs(ntas []store.NTA) {
	if e.ntaTimer != nil {
		e.ntaTimer.Stop()
	}
	if len(ntas) > 0 {
		first := slices.MinFunc(ntas, func(a, b store.NTA) int { return a.Expires.Compare(b.Expires) })
		e.expireNTAsIn(time.Until(first.Expires))
	}
}

const ntaRetry = 10 * time.Second

func (e *Engine) expireNTAsIn(wait time.Duration) {
	if e.ntaTimer != nil {
		e.ntaTimer.Stop()
	}
	e.ntaTimer = time.AfterFunc(wait, func() {
		e.changing.Lock()
		defer e.changing.Unlock()
		e.expireNTAs()
	})
}

func (e *Engine) expireNTAs() {
	ntas := e.Routes.Current().NTAs()
	if e.ctx.Err() != nil {
		return
	} else if !slices.ContainsFunc(ntas, hasEnded) { // the wall clock lags the timer's
		e.scheduleNTAs(ntas)
		return
	}
	for _, nta := range ntas {
		if hasEnded(nta) {
			e.log.Info("a negative trust anchor has ended, and the zone is validated again", "zone", nta.Zone)
		}
	}
	e.deleteExpiredNTAs()
	if err := e.rebuild(e.Config()); err != nil {
		e.log.Error("a negative trust anchor outlasts its end, and ending it is tried again", "cause", err)
		e.expireNTAsIn(ntaRetry)
	}
}

// deleteExpiredNTAs only tidies up: one that stays in data.db has no effect.
func (e *Engine) deleteExpiredNTAs() {
	if e.Data.DB == nil {
		return
	}
	ntas, _ := e.Data.DB.NTAs()
	for _, nta := range ntas {
		if hasEnded(nta) {
			_ = e.Data.DB.DeleteNTA(nta.Zone)
		}
	}
}
