package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

// options is the command line.
type options struct {
	command          string
	workloads        []workload // each with only the chosen targets
	length           time.Duration
	runs             int
	seed             uint64
	out              string
	json, perf, docs bool
}

func parseOptions(args []string, usage io.Writer) (*options, error) {
	o := &options{command: "make bench"}
	if len(args) > 0 {
		o.command += fmt.Sprintf(" ARGS=%q", strings.Join(args, " "))
	}
	var all []string
	for _, w := range workloads {
		all = append(all, w.name)
	}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(usage)
	workloadList := flags.String("workloads", strings.Join(all, ","), "the workloads to run")
	targetList := flags.String("targets", "", "the servers to measure, of "+strings.Join(everyone, ",")+" (default: each workload's own)")
	seconds := flags.Float64("seconds", 2, "how long each server is measured in each workload")
	flags.IntVar(&o.runs, "runs", 1, "measure each server so many times, in turns, and keep its median")
	flags.Uint64Var(&o.seed, "seed", 1, "for the order of the queries and their sources")
	flags.StringVar(&o.out, "out", ".cache/bench", "the folder for results.json, results.md, performance.svg and profiles")
	flags.BoolVar(&o.json, "json", false, "print JSON in place of tables")
	flags.BoolVar(&o.perf, "perf", false, "record the server's core during each measurement, into WORKLOAD-TARGET.perf")
	flags.BoolVar(&o.docs, "update-docs", false, "write the tables and the chart into "+docsPage)
	if err := flags.Parse(args); err != nil {
		return nil, err
	}
	switch {
	case flags.NArg() > 0:
		return nil, fmt.Errorf("%q is no flag (try --help)", flags.Arg(0))
	case !(*seconds >= 0.1 && *seconds <= 600):
		return nil, errors.New("--seconds must be from 0.1 to 600")
	case o.runs < 1:
		return nil, errors.New("--runs must be at least 1")
	}
	o.length = time.Duration(*seconds * float64(time.Second))
	chosenWorkloads, err := choose("workload", *workloadList, all)
	if err != nil {
		return nil, err
	}
	if *targetList == "" {
		return o, o.selectWorkloads(chosenWorkloads, nil)
	}
	chosenTargets, err := choose("target", *targetList, everyone)
	if err != nil {
		return nil, err
	}
	return o, o.selectWorkloads(chosenWorkloads, chosenTargets)
}

func choose(kind, list string, known []string) ([]string, error) {
	names := strings.Split(list, ",")
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("no %s is named %q; there are %s", kind, name, strings.Join(known, ", "))
		}
	}
	return names, nil
}

func (o *options) selectWorkloads(chosenWorkloads, chosenTargets []string) error {
	for _, w := range workloads {
		if chosenTargets != nil {
			unchosen := func(name string) bool { return !slices.Contains(chosenTargets, name) }
			w.targets = slices.DeleteFunc(slices.Concat(w.targets, w.onRequest), unchosen)
		}
		if slices.Contains(chosenWorkloads, w.name) && len(w.targets) > 0 {
			o.workloads = append(o.workloads, w.withDefaults())
		}
	}
	if o.workloads == nil {
		return errors.New("none of these targets takes part in these workloads (see " + docsPage + ")")
	}
	return nil
}

// peers returns the chosen targets that are other people's programs.
func (o *options) peers() map[string]target {
	peers := map[string]target{}
	for _, w := range o.workloads {
		for _, name := range w.targets {
			if targets[name].program != "" {
				peers[name] = targets[name]
			}
		}
	}
	return peers
}

// findPrograms names all the packages that are missing.
func (o *options) findPrograms() error {
	packages := map[string]string{"nsd": "nsd", "ethtool": "ethtool", "ip": "iproute2"}
	if o.perf {
		packages["perf"] = "linux-perf"
	}
	for _, peer := range o.peers() {
		packages[peer.program] = peer.debianPackage
	}
	var missing []string
	for program, debianPackage := range packages {
		if _, err := need.Find(program); err != nil {
			missing = append(missing, debianPackage)
		}
	}
	if missing == nil {
		return nil
	}
	slices.Sort(missing)
	return fmt.Errorf("programs are missing (run `sudo hack/install-packages %s`, or leave peers out with --targets)", strings.Join(missing, " "))
}

var versionNumber = regexp.MustCompile(`\d+\.\d+\.\d+`)

func (o *options) peerVersions(host *testenv.Host) map[string]string {
	versions := map[string]string{}
	for name, peer := range o.peers() {
		out, _ := testenv.On(host, testenv.Command(peer.program, peer.versionFlag).CombinedOutput) // a broken peer fails its trial
		versions[name] = string(versionNumber.Find(out))
	}
	return versions
}
