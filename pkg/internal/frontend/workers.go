package frontend

import (
	"sync"
	"time"
)

const (
	// workerIdleTime is how long a goroutine waits for another job. Reusing one
	// spares growing a new stack to the depth of a resolution.
	workerIdleTime = time.Second
	// spareWorkers is how many goroutines there may be beyond max_inflight, for
	// the jobs that have been given up or are sending their replies.
	spareWorkers = 64
)

// A crew bounds the workers. Without it, a flood on a busy host would start
// them faster than those of the jobs that it displaces get to end.
type crew struct {
	mu      sync.Mutex
	workers int
	backlog []*job
}

// hire reports whether j gets a new worker. If not, it waits for one to finish.
func (c *crew) hire(j *job, limit int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.workers >= limit {
		c.backlog = append(c.backlog, j)
		return false
	}
	c.workers++
	return true
}

// next returns the job that has waited longest. With none, a worker that is leaving is let go.
func (c *crew) next(leaving bool) (j *job) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.backlog) > 0 {
		j, c.backlog[0] = c.backlog[0], nil
		c.backlog = c.backlog[1:]
	} else if leaving {
		c.workers--
	}
	return j
}

// dispatch runs j on an idle worker, on a new one, or on the next that is free.
func (f *Frontend) dispatch(j *job) {
	select {
	case f.idleWorkers <- j:
	default:
		if f.jobs.crew.hire(j, f.settings.Load().MaxInflight+spareWorkers) {
			go f.work(j)
		}
	}
}

func (f *Frontend) work(j *job) {
	idle := time.NewTimer(workerIdleTime)
	defer idle.Stop()
	for j != nil { // nil once the Frontend is closed
		f.run(j)
		if j = f.jobs.crew.next(false); j != nil {
			continue
		}
		idle.Reset(workerIdleTime)
		select {
		case j = <-f.idleWorkers:
		case <-idle.C:
			j = f.jobs.crew.next(true)
		}
	}
}
