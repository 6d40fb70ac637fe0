package frontend

import "time"

// workerIdleTime is how long a goroutine waits for another job. Reusing one
// spares growing a new stack to the depth of a resolution.
const workerIdleTime = time.Second

// dispatch runs j on an idle worker, or on a new one.
func (f *Frontend) dispatch(j *job) {
	select {
	case f.idleWorkers <- j:
	default:
		go f.work(j)
	}
}

func (f *Frontend) work(j *job) {
	idle := time.NewTimer(workerIdleTime)
	defer idle.Stop()
	for j != nil { // nil once the Frontend is closed
		f.run(j)
		idle.Reset(workerIdleTime)
		select {
		case j = <-f.idleWorkers:
		case <-idle.C:
			return
		}
	}
}
