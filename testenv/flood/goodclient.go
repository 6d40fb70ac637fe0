package flood

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// The well-behaved client asks for a few signed names in turn, at half of the default rate limit.
const (
	steadyZone  = "steady.example."
	steadyNames = 7
	steadyPace  = 40 * time.Millisecond
	stubTimeout = 2 * time.Second
)

func steadyName(n int) string    { return fmt.Sprintf("host%d.%s", n%steadyNames, steadyZone) }
func steadyAddress(n int) string { return fmt.Sprint("192.0.2.", 100+n%steadyNames) }

func addSteadyZone(tree *zone.Hierarchy) {
	var text strings.Builder
	for n := range steadyNames {
		fmt.Fprintln(&text, steadyName(n), "86400 A", steadyAddress(n))
	}
	tree.Add(steadyZone, text.String(), zone.Options{})
}

// cacheSteadyNames then silences their server, so that only a cache can answer for them.
func (t *floodRun) cacheSteadyNames() error {
	for n := range 3 * steadyNames { // to the cache, a name that is asked once looks like the flood's
		if _, err := t.network.ExchangeSecure(steadyName(n), steadyAddress(n)); err != nil {
			return err
		}
	}
	t.network.Tree.ServerOf(steadyZone).SetHooks(zone.Drop())
	return nil
}

// runGoodClient is the well-behaved client. It asks each name at least once.
func (t *floodRun) runGoodClient(ctx context.Context) error {
	for n := 0; n < steadyNames || ctx.Err() == nil; n++ {
		options := []testenv.QueryOption{testenv.Within(stubTimeout)}
		if n%2 == 1 {
			options = append(options, testenv.IPv6)
		}
		if n%5 == 4 && !t.takesTCP {
			options = append(options, testenv.TCP)
		}
		if err := t.askSteady(n, options); err != nil {
			return fmt.Errorf("the well-behaved client was not served: %w", err)
		}
		t.result.Answered++
		time.Sleep(steadyPace)
	}
	return nil
}

func (t *floodRun) askSteady(n int, options []testenv.QueryOption) error {
	for try := 1; ; try++ {
		if reply, err := t.network.ExchangeSecure(steadyName(n), steadyAddress(n), options...); reply != nil || try >= t.Tries {
			return err
		}
		t.result.Repeated++
	}
}

func (t *floodRun) awaitNewName(name string) error {
	return testenv.Await(name+" to resolve", func() bool {
		_, err := t.network.ExchangeSecure(name, "192.0.2.1", testenv.Within(stubTimeout))
		return t.daemon.Exited() || err == nil
	})
}
