package script

import (
	"strings"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// steady is the default budget without the clock, so that outcomes do not depend
// on the machine or on the race detector.
var steady = limits{steps: limitsFor(defaultTimeout).steps, bytes: maxBytes, cpu: time.Hour}

func question(name string, typ wire.Type) wire.Question {
	return wire.Question{Name: wire.MustName(name), Type: typ, Class: wire.ClassIN}
}

var webA = question("web.dyn.test.", wire.TypeA)

func mustCompile(tb testing.TB, source string) *Program {
	tb.Helper()
	program, err := Compile("demo", []byte(source))
	testenv.Check(tb, err)
	return program
}

// outcomeOf runs a script and returns its records as text, "nil", or its error.
func outcomeOf(t *testing.T, source string, q wire.Question) string {
	t.Helper()
	sets, answered, err := mustCompile(t, source).runWithin(t.Context(), q, steady)
	if err != nil {
		return err.Error()
	}
	if !answered {
		return "nil"
	}
	return show(sets)
}

func show(sets []wire.RRset) string {
	var lines []string
	for _, set := range sets {
		for _, rr := range set.RRs() {
			lines = append(lines, strings.Replace(strings.ReplaceAll(rr.String(), "\t", " "), " IN", "", 1))
		}
	}
	return strings.Join(lines, "; ")
}
