package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/api"
)

// An output remembers its first error, so that a command whose output is lost fails.
type output struct {
	to  io.Writer
	err error
}

func (o *output) Write(p []byte) (n int, err error) {
	if o.err == nil {
		n, o.err = o.to.Write(p)
	}
	return n, o.err
}

// show prints data as JSON if that was asked for, and else calls text, whose tabs are aligned.
func (a *app) show(data any, text func(w io.Writer)) error {
	if a.json {
		return writeJSON(a.stdout, data)
	}
	table := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
	text(table)
	return table.Flush()
}

func writeJSON(w io.Writer, data any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(data)
}

// showLine is show for a text of one line.
func (a *app) showLine(data any, format string, args ...any) error {
	return a.show(data, func(w io.Writer) { fmt.Fprintln(w, api.Printable(fmt.Sprintf(format, args...))) })
}

// printMessage writes a message to stderr. Messages quote files and servers, so they are escaped.
func (a *app) printMessage(format string, args ...any) {
	for line := range strings.SplitSeq(fmt.Sprintf(format, args...), "\n") {
		fmt.Fprintln(a.stderr, api.Printable(strings.ReplaceAll(line, "\t", "  ")))
	}
}

func (a *app) warn(warnings ...string) {
	for _, warning := range warnings {
		a.printMessage("warning: %s", warning)
	}
}

func printRecords(w io.Writer, records []control.Record) {
	for _, record := range records {
		fmt.Fprintln(w, record)
	}
}

func counted(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}
