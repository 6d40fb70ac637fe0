package engine

import (
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
)

// namesInterval is a small part of the 2 s in which a changed lease is to be live.
const namesInterval = 250 * time.Millisecond

// followNames keeps up with the lease and hosts files until the Engine ends.
func (e *Engine) followNames() {
	var failures logging.Throttle
	ticker := time.NewTicker(namesInterval)
	defer ticker.Stop()
	for {
		select {
		case <-e.ctx.Done():
			return
		case <-ticker.C:
			if err := e.pollNames(); err != nil {
				failures.Warn(e.log, "can't put changed leases or hosts files in force", "cause", err)
			}
		}
	}
}

func (e *Engine) pollNames() error {
	e.changing.Lock()
	defer e.changing.Unlock()
	next, err := e.Routes.PollNames(e.stored)
	if err == nil && next != nil {
		e.replace(next)
	}
	return err
}
