package engine

import (
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
)

// fingerprintWatch keeps a watcher told of the fingerprint.
type fingerprintWatch struct {
	sync.Mutex
	tell    func([]byte)
	changes int // under way
}

// WatchFingerprint calls tell, now and at each change, with the routes' AnswerFingerprint,
// or with nil from the start of a change until the old answers are out of all caches.
func (e *Engine) WatchFingerprint(tell func(fingerprint []byte)) {
	defer e.beginChange()()
	e.watch.Lock()
	defer e.watch.Unlock()
	e.watch.tell = tell
}

// sourceChanged flushes the answers of a list or a script file that has changed under the routes.
func (e *Engine) sourceChanged(change cache.Change) {
	defer e.beginChange()()
	e.apply(change)
}

func (e *Engine) beginChange() (end func()) {
	e.countChange(1)
	return func() { e.countChange(-1) }
}

func (e *Engine) countChange(step int) {
	w := &e.watch
	w.Lock()
	defer w.Unlock()
	switch w.changes += step; {
	case w.tell == nil:
	case w.changes > 0:
		w.tell(nil)
	default:
		w.tell(e.Routes.Current().AnswerFingerprint())
	}
}
