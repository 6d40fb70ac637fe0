package main

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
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
		text += "\n" + grid(rows, 2)
	}
	for _, t := range r.Tables {
		text += fmt.Sprintf("\n### %s (`%s`)\n\n%s", t.Title, t.Workload, grid(t.rows(), 1))
	}
	return text
}

func (t table) rows() [][]string {
	head := []string{"Target", "Median µs", "99th percentile µs"}
	if !t.isLatency() {
		head = []string{"Target", strings.ToUpper(t.Unit[:1]) + t.Unit[1:] + " per core-second", "Ratio", "Per second", "Core busy"}
	}
	rows := [][]string{append(head, "RSS MiB", "Lost", "Checked")}
	for _, r := range t.Results {
		row := []string{r.Target, whole(r.MedianMicros), whole(r.P99Micros)}
		if !t.isLatency() {
			row = []string{r.Target, whole(r.PerCore), multiple(r.Ratio), whole(r.PerSecond), fmt.Sprintf("%.0f%%", 100*r.Busy)}
		}
		rows = append(rows, append(row, whole(r.MemoryMiB), whole(float64(r.Lost)), whole(float64(r.Checked))))
	}
	return rows
}

// grid lays out a Markdown table whose first columns are text, and the rest numbers.
func grid(rows [][]string, textColumns int) string {
	widths, rule := make([]int, len(rows[0])), make([]string, len(rows[0]))
	for i := range widths {
		for _, row := range rows {
			widths[i] = max(widths[i], utf8.RuneCountInString(row[i]))
		}
		rule[i] = strings.Repeat("-", widths[i]-1) + ":"
		if i < textColumns {
			rule[i], widths[i] = strings.Repeat("-", widths[i]), -widths[i]
		}
	}
	var text strings.Builder
	for _, row := range slices.Insert(rows, 1, rule) {
		for i, cell := range row {
			fmt.Fprintf(&text, "| %*s ", widths[i], cell)
		}
		text.WriteString("|\n")
	}
	return text.String()
}

// whole writes a number with commas between the thousands.
func whole(x float64) string {
	digits := strconv.FormatFloat(x, 'f', 0, 64)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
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

const (
	startMarker = "<!-- figures: written by make bench -->\n"
	endMarker   = "<!-- end of figures -->\n"
)

// splice replaces what stands between a page's markers.
func splice(page, figures string) (string, error) {
	before, rest, started := strings.Cut(page, startMarker)
	_, after, ended := strings.Cut(rest, endMarker)
	if !started || !ended {
		return "", fmt.Errorf("the lines %q and %q are missing", startMarker, endMarker)
	}
	return before + startMarker + "\n" + figures + "\n" + endMarker + after, nil
}
