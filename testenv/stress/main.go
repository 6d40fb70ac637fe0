// Stress holds shortstop to its promises under floods, and through a long run
// with faults, in network namespaces with no way out. docs/resilience.md gives
// the criteria. It also measures what changes cost, for docs/performance.md.
//
//	stress floods [flags]
//	stress soak [flags]
//	stress changes [flags]
//
// It needs root, and fails if a criterion does.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/figures"
)

// A mode declares its flags, and returns the run that obeys them. A run that
// fails still returns the figures that it has.
type mode func(*flag.FlagSet) func(context.Context) (tables string, err error)

var modes = map[string]struct {
	declare  mode
	docsPage string
}{
	"floods":  {floodsMode, "docs/resilience.md"},
	"soak":    {soakMode, "docs/resilience.md"},
	"changes": {changesMode, "docs/performance.md"},
}

func main() { testenv.Main("stress", run) }

func run(ctx context.Context) error {
	args := os.Args[1:]
	if len(args) == 0 || modes[args[0]].declare == nil {
		return errors.New("the first argument must be floods, soak or changes")
	}
	target, docsPage := "make "+args[0], modes[args[0]].docsPage
	flags := flag.NewFlagSet(target, flag.ContinueOnError)
	docs := flags.Bool("docs", false, "if all criteria hold, write the figures into "+docsPage)
	runMode := modes[args[0]].declare(flags)
	if err := flags.Parse(args[1:]); err != nil {
		return err
	} else if flags.NArg() > 0 {
		return fmt.Errorf("%q is no flag", flags.Arg(0))
	} else if os.Geteuid() != 0 {
		return fmt.Errorf("network namespaces and XDP need root (run `sudo %s`)", target)
	}
	tables, err := runMode(ctx)
	if tables == "" {
		return err
	}
	command := target
	if rest := slices.DeleteFunc(args[1:], func(arg string) bool { return strings.TrimLeft(arg, "-") == "docs" }); len(rest) > 0 {
		command += fmt.Sprintf(" ARGS=%q", strings.Join(rest, " "))
	}
	report := fmt.Sprintf("`%s` on %s: %s.\n\n%s", command, time.Now().Format(time.DateOnly), figures.Machine(), tables)
	fmt.Print("\n", report)
	if err != nil || !*docs {
		return err
	}
	return figures.Publish(docsPage, target, report)
}

// progress writes a line beside the report.
func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func withCommas[N int | int64 | float64](n N) string { return figures.WithCommas(float64(n)) }
