// Bench measures shortstop beside other resolvers, each alone on one core, in
// network namespaces with no way out. docs/performance.md explains the method.
//
// It needs root and two CPUs, and fails if a server gives a wrong reply.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/figures"
)

const (
	docsPage  = "docs/performance.md"
	chartFile = "performance.svg"
)

func main() { testenv.Main("bench", run) }

func run(ctx context.Context) (err error) {
	o, err := parseOptions(os.Args[1:], os.Stderr)
	if err != nil {
		return err
	}
	if err := o.prepare(); err != nil {
		return err
	}
	signedNames := 0
	for _, w := range o.workloads {
		signedNames = max(signedNames, w.signed)
	}
	r, err := newTestbed(signedNames)
	if err != nil {
		return err
	}
	defer r.closeInto(&err)

	found := &report{Command: o.command, Date: time.Now().Format(time.DateOnly), Machine: figures.Machine(), Versions: o.peerVersions(r.Client)}
	var failures error
	for _, w := range o.workloads {
		results, err := o.runWorkload(ctx, r, &w)
		if failures = errors.Join(failures, err); len(results) > 0 {
			found.Tables = append(found.Tables, newTable(&w, results))
		}
		if ctx.Err() != nil {
			break
		}
	}
	if found.Tables == nil {
		return failures
	}
	// What was measured is kept, but only a run with no failure reaches the docs.
	if err := errors.Join(failures, found.compare(), o.write(found)); err != nil || !o.docs {
		return err
	}
	return updateDocs(found, docsPage)
}

// prepare finds what would stop the run before it takes any time.
func (o *options) prepare() error {
	if os.Geteuid() != 0 {
		return errors.New("network namespaces and XDP need root (run `sudo make bench`)")
	}
	if err := errors.Join(o.findPrograms(), os.MkdirAll(o.out, 0o755)); err != nil {
		return err
	}
	_, err := testenv.Binary() // built now, while all CPUs may help
	return err
}

// runWorkload measures a workload's targets in turns. One that fails is left out.
func (o *options) runWorkload(ctx context.Context, r *testbed, w *workload) (results []result, err error) {
	s, err := newScenario(r, w, o.seed, o.length)
	if err != nil {
		return nil, err
	}
	defer s.generator.closeInto(&err)
	measured := map[string][]result{}
	for range o.runs {
		for _, name := range w.targets {
			t, start := &trial{scenario: s}, time.Now()
			if o.perf {
				t.profile = filepath.Join(o.out, w.name+"-"+name+".perf")
			}
			got, failure := t.run(ctx, name)
			if ctx.Err() != nil {
				return nil, errors.Join(err, context.Cause(ctx))
			}
			summary := "failed"
			if failure != nil {
				err = errors.Join(err, fmt.Errorf("%s, %s: %w", w.name, name, failure))
			} else {
				measured[name], summary = append(measured[name], got), got.summary()
			}
			fmt.Fprintf(os.Stderr, "%-8s %-10s %18s  (took %.0f s)\n", w.name, name, summary, time.Since(start).Seconds())
		}
	}
	for _, name := range w.targets {
		if len(measured[name]) == o.runs {
			results = append(results, median(measured[name]))
		}
	}
	return results, err
}

func (r result) summary() string {
	if r.MedianMicros > 0 {
		return figures.WithCommas(r.MedianMicros) + " µs"
	}
	return brief(r.PerCore) + " a core"
}

func newScenario(r *testbed, w *workload, seed uint64, length time.Duration) (*scenario, error) {
	random := rand.New(rand.NewPCG(seed, 0))
	warm, measured := w.questions(random)
	g, err := newGenerator(r, len(warm)+len(measured))
	if err != nil {
		return nil, err
	}
	f := &framer{edgeMAC: r.edgeDevice.HardwareAddr, pool: w.pool(), clients: w.clients, random: random}
	return &scenario{testbed: r, workload: w, generator: g, questions: measured, warm: g.add(warm, f), measured: g.add(measured, f), length: length}, nil
}

// write prints the report, and saves it in every form.
func (o *options) write(found *report) error {
	encoded, err := json.MarshalIndent(found, "", "  ")
	if err != nil {
		return err
	}
	files := map[string]string{"results.json": string(encoded) + "\n", "results.md": found.markdown(), chartFile: found.chart()}
	if o.json {
		fmt.Print(files["results.json"])
	} else {
		fmt.Print("\n", files["results.md"])
	}
	for name, text := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(o.out, name), []byte(text), 0o644))
	}
	return err
}

func updateDocs(found *report, path string) error {
	err := figures.Publish(path, "make bench", "![Answers a second on one core, by workload and server]("+chartFile+")\n\n"+found.markdown())
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(filepath.Dir(path), chartFile), []byte(found.chart()), 0o644)
}
