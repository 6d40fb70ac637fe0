package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

// flatWithin is the share by which resident memory may differ between like rounds.
const flatWithin = 0.1

// sampleMemory returns a program's RSS in MiB, read four times a second until ctx or the program ends.
func sampleMemory(ctx context.Context, p *testenv.Process) (series []float64) {
	for ; ctx.Err() == nil; time.Sleep(250 * time.Millisecond) {
		mib, err := p.ResidentMiB()
		if err != nil {
			break
		}
		series = append(series, mib)
	}
	return series
}

func median(series []float64) float64 {
	if len(series) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(series))[len(series)/2]
}

// checkFlat compares the last round with the first. Medians pass over the
// bursts of faults and the troughs of flushes, which each round has alike.
func checkFlat(rounds [][]float64) error {
	if len(rounds) < 2 || slices.ContainsFunc(rounds, func(series []float64) bool { return len(series) == 0 }) {
		return errors.New("memory was not measured in every round")
	}
	if first, last := median(rounds[0]), median(rounds[len(rounds)-1]); last > first*(1+flatWithin) {
		return fmt.Errorf("resident memory rose from %.1f to %.1f MiB", first, last)
	}
	return nil
}
