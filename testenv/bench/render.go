package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/shortstop-dns/shortstop/testenv/figures"
)

// markdown returns the report as tables that line up in a terminal too.
func (r *report) markdown() string {
	var peers []string
	for _, name := range slices.Sorted(maps.Keys(r.Versions)) {
		peers = append(peers, name+" "+r.Versions[name])
	}
	text := fmt.Sprintf("`%s` on %s: %s.\n", r.Command, r.Date, r.Machine)
	if peers != nil {
		text += "Peers: " + strings.Join(peers, ", ") + ".\n"
	}
	if r.Ratios != nil {
		rows := [][]string{{"Workload", "Comparison", "Ratio"}}
		for _, ratio := range r.Ratios {
			rows = append(rows, []string{ratio.Workload, ratio.Of, multiple(ratio.Value)})
		}
		text += "\n" + figures.Table(rows, 2)
	}
	for _, t := range r.Tables {
		text += fmt.Sprintf("\n### %s (`%s`)\n\n%s", t.Title, t.Workload, figures.Table(t.rows(), 1))
	}
	return text
}

func (t table) rows() [][]string {
	head := []string{"Target", "Median µs", "99th percentile µs"}
	if !t.isLatency() {
		head = []string{"Target", strings.ToUpper(t.Unit[:1]) + t.Unit[1:] + " per core-second", "Ratio", "Per second", "Core busy"}
	}
	if t.hasMisses() {
		head = append(head, "Upstream")
	}
	rows := [][]string{append(head, "RSS MiB", "Lost", "Checked")}
	for _, r := range t.Results {
		row := []string{r.Target, figures.WithCommas(r.MedianMicros), figures.WithCommas(r.P99Micros)}
		if !t.isLatency() {
			row = []string{r.Target, figures.WithCommas(r.PerCore), multiple(r.Ratio), figures.WithCommas(r.PerSecond), fmt.Sprintf("%.0f%%", 100*r.Busy)}
		}
		if t.hasMisses() {
			row = append(row, multiple(r.Upstream))
		}
		rows = append(rows, append(row, figures.WithCommas(r.MemoryMiB), figures.WithCommas(float64(r.Lost)), figures.WithCommas(float64(r.Checked))))
	}
	return rows
}

// multiple writes a ratio, and nothing for one that is unknown.
func multiple(x float64) string {
	switch {
	case x == 0:
		return ""
	case x < 10:
		return fmt.Sprintf("%.2f", x)
	}
	return fmt.Sprintf("%.1f", x)
}
