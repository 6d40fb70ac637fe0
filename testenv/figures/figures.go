// Package figures writes what a run has measured, for a terminal and for the docs.
package figures

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/shortstop-dns/shortstop/testenv"
)

// Table lays out a Markdown table whose first columns are text, and the rest numbers.
func Table(rows [][]string, textColumns int) string {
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

// WithCommas writes a number with commas between the thousands.
func WithCommas(x float64) string {
	digits := strconv.FormatFloat(x, 'f', 0, 64)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// Machine names the processor and the kernel.
func Machine() string {
	model, _ := testenv.ProcField("/proc/cpuinfo", "model name") // not every architecture has one
	release, _ := testenv.ProcField("/proc/sys/kernel/osrelease", "")
	return fmt.Sprintf("%s, %d CPUs, Linux %s", cmp.Or(model, runtime.GOARCH), runtime.NumCPU(), release)
}

// Publish replaces what stands between the markers that a page has for a command.
func Publish(page, command, text string) error {
	old, err := os.ReadFile(page)
	if err != nil {
		return err
	}
	start, end := "<!-- figures: written by "+command+" -->\n", "<!-- end of figures -->\n"
	before, rest, started := strings.Cut(string(old), start)
	_, after, ended := strings.Cut(rest, end)
	if !started || !ended {
		return fmt.Errorf("%s lacks the lines %q and %q", page, start, end)
	}
	return os.WriteFile(page, []byte(before+start+"\n"+text+"\n"+end+after), 0o644)
}
