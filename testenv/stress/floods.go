package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/figures"
	"github.com/shortstop-dns/shortstop/testenv/flood"
)

const (
	smallCacheMiB   = 4
	defaultCacheMiB = 128
	// floodLimit ends a flood that a busy machine keeps from filling its table.
	floodLimit = 10 * time.Minute
	stubTries  = 3
)

// paths are the two ways that a hit can take.
var paths = map[string]testenv.Config{"xdp": testenv.XDP("native"), "userspace": testenv.XDP("off")}

func memoryBoundMiB(cacheMiB int) int { return 2*cacheMiB + 100 }

// A floodRun is one row of the table.
type floodRun struct {
	flood.Flood
	path     string
	cacheMiB int
}

func (r floodRun) String() string { return fmt.Sprintf("%s, %s, %d MiB", r.Name, r.path, r.cacheMiB) }

func floodsMode(flags *flag.FlagSet) func(context.Context) (string, error) {
	var names []string
	for _, f := range slices.Concat(flood.All, flood.Misses) {
		names = append(names, f.Name)
	}
	name := flags.String("flood", "", fmt.Sprint("run only those that match this pattern, such as 'slow-*', of ", names))
	path := flags.String("path", "", "run only with xdp, or only in userspace")
	cacheMiB := flags.Int("cache", 0, fmt.Sprintf("cache.size in MiB (default %d, and then %d for signed and silent with XDP and for the floods of misses)", smallCacheMiB, defaultCacheMiB))
	length := flags.Duration("length", 10*time.Second, "the least time for each flood")
	return func(ctx context.Context) (string, error) {
		runs := slices.DeleteFunc(floodRuns(*cacheMiB, *path), func(r floodRun) bool {
			matches, _ := filepath.Match(cmp.Or(*name, "*"), r.Name) // a bad pattern matches none
			return !matches || r.path != cmp.Or(*path, r.path) || paths[r.path] == nil
		})
		if len(runs) == 0 {
			return "", fmt.Errorf("-flood must match one of %v, and -path xdp or userspace", names)
		}
		return runFloods(ctx, runs, *length)
	}
}

func floodRuns(cacheMiB int, path string) (runs []floodRun) {
	var large []floodRun
	for _, f := range flood.All {
		size := cmp.Or(cacheMiB, smallCacheMiB)
		runs = append(runs, floodRun{f, "xdp", size}, floodRun{f, "userspace", size})
		if cacheMiB == 0 && (f.Name == "signed" || f.Name == "silent") {
			large = append(large, floodRun{f, "xdp", defaultCacheMiB})
		}
	}
	// To save time each runs on one path, in an order that gives every rate both.
	turns := []string{"xdp", "userspace", "userspace", "xdp"}
	for n, f := range flood.Misses {
		large = append(large, floodRun{f, cmp.Or(path, turns[n%len(turns)]), cmp.Or(cacheMiB, defaultCacheMiB)})
	}
	return append(runs, large...)
}

func runFloods(ctx context.Context, runs []floodRun, length time.Duration) (_ string, failures error) {
	rows := [][]string{{"Flood", "Path", "Pressure", "Sent", "Answered", "Repeated", "Cache MiB", "Peak MiB", "Bound", "Goroutines", "Descriptors"}}
	missRows := [][]string{{"Flood", "Path", "Bystander asked", "Resolved", "Victims' queries a second", "Bound", "Busy zone asked", "Resolved", "SERVFAIL"}}
	tables := func() string {
		if len(missRows) == 1 {
			return figures.Table(rows, 3)
		}
		return figures.Table(rows, 3) + "\n" + figures.Table(missRows, 2)
	}
	for _, r := range runs {
		start := time.Now()
		got, err := r.Run(ctx, flood.Options{
			Length: length, Limit: length + floodLimit, Tries: stubTries,
			Config: paths[r.path].With(testenv.Config{"cache": testenv.Config{"size": r.cacheMiB << 20}}),
		})
		if ctx.Err() != nil {
			return tables(), errors.Join(failures, err)
		}
		bound, result := memoryBoundMiB(r.cacheMiB), "holds"
		if got.PeakMiB > float64(bound) {
			err = errors.Join(err, fmt.Errorf("resident memory reached %.1f MiB, and the bound is %d", got.PeakMiB, bound))
		}
		if err != nil {
			failures, result = errors.Join(failures, fmt.Errorf("%v: %w", r, err)), "FAILS"
		}
		progress("%-42v %s (took %.0f s)", r, result, time.Since(start).Seconds())
		rows = append(rows, []string{
			r.Name, r.path, got.Pressure, withCommas(got.Sent), withCommas(got.Answered), withCommas(got.Repeated),
			withCommas(r.cacheMiB), withCommas(got.PeakMiB), withCommas(bound),
			progression(got.Before.Goroutines, got.Most.Goroutines, got.After.Goroutines),
			progression(got.Before.Descriptors, got.Most.Descriptors, got.After.Descriptors),
		})
		if got.Misses != nil {
			missRows = append(missRows, r.missRow(got.Misses))
		}
	}
	return tables(), failures
}

// missRow leaves empty what the flood does not have.
func (r floodRun) missRow(got *flood.MissResult) []string {
	var peak, bound string
	if got.VictimQueries != nil {
		peak = withCommas(got.VictimPeak())
	}
	if r.VictimBound() > 0 {
		bound = withCommas(r.VictimBound())
	}
	busy := make([]string, 3)
	if got.Busy.Asked > 0 {
		busy = []string{withCommas(got.Busy.Asked), percent(got.Busy.Share()), withCommas(got.Busy.Failed)}
	}
	return append([]string{r.Name, r.path, withCommas(got.Bystander.Asked), percent(got.Bystander.Share()), peak, bound}, busy...)
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func progression(before, most, after int) string {
	return withCommas(before) + " → " + withCommas(most) + " → " + withCommas(after)
}
