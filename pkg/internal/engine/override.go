package engine

import "github.com/shortstop-dns/shortstop/pkg/internal/cache"

// SetOverride switches local_records_override until the next Reload.
func (e *Engine) SetOverride(on bool) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	base := *e.current.Load()
	if base.cfg.LocalRecordsOverride == on {
		return nil
	}
	base.cfg = new(*base.cfg)
	base.cfg.LocalRecordsOverride = on
	stored, err := e.stored()
	if err != nil {
		return err
	}
	next, err := e.planData(&base, stored)
	if err != nil {
		return err
	}
	e.replace(next, cache.Everything)
	return nil
}
