package testenv

import (
	"fmt"
	"time"
)

// Patience is how long anything is waited for. It is long because it matters
// only when something is wrong, and test machines are busy.
const Patience = time.Minute

// Await polls until done reports true. The error names what did not happen.
func Await(what string, done func() bool) error {
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("waited %v for %s", Patience, what)
		}
		time.Sleep(pause)
	}
	return nil
}
