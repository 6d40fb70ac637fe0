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
	// maxBacklog is how many jobs may wait for a worker. Those that have been given
	// up count too: max_inflight does not bound them.
	maxBacklog = 4096
)

// A crew bounds the workers. Without it, a flood on a busy host would start
// them faster than those of the jobs that it displaces get to end.
type crew struct {
	idle    chan *job // unbuffered, so a send finds an idle worker or none
	backlog chan *job // sent to under the lock

	mu      sync.Mutex
	workers int
}

// hire reports whether j gets a new worker. If not, it joins the backlog, and
// may push out the oldest job there, which is returned.
func (c *crew) hire(j *job, limit int) (hired bool, ousted *job) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.workers < limit {
		c.workers++
		return true, nil
	}
	if len(c.backlog) == cap(c.backlog) {
		ousted = c.oldest()
	}
	c.backlog <- j
	return false, ousted
}

// leave lets a worker go, unless there is a job for it after all.
func (c *crew) leave() *job {
	c.mu.Lock()
	defer c.mu.Unlock()
	j := c.oldest()
	if j == nil {
		c.workers--
	}
	return j
}

func (c *crew) oldest() *job {
	select {
	case j := <-c.backlog:
		return j
	default:
		return nil
	}
}

// dispatch runs j on an idle worker, on a new one, or on the next that is free.
func (f *Frontend) dispatch(j *job) {
	select {
	case f.crew.idle <- j:
	default:
		if hired, ousted := f.crew.hire(j, f.settings.Load().MaxInflight+spareWorkers); hired {
			go f.work(j)
		} else if ousted != nil {
			f.shed(ousted)
		}
	}
}

// shed ends a job that never ran. Its clients get silence, which costs a listener least.
func (f *Frontend) shed(j *job) {
	defer f.jobs.running.Done()
	j.cancel()
	waiters, cause := f.jobs.finish(j)
	if cause == nil { // else it was counted when it was displaced
		f.counters.dropped.Add(1)
	}
	f.replyToAll(j, waiters, nil, nil)
}

func (f *Frontend) work(j *job) {
	idle := time.NewTimer(workerIdleTime)
	defer idle.Stop()
	for j != nil { // nil once the Frontend is closed
		f.run(j)
		idle.Reset(workerIdleTime)
		select {
		case j = <-f.crew.backlog:
		case j = <-f.crew.idle:
		case <-idle.C:
			j = f.crew.leave()
		}
	}
}
