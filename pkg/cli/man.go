package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

// manCommand is for packagers, and so hidden. It writes roff itself because
// cobra's generator would link a Markdown renderer into the daemon.
func (a *app) manCommand() *cobra.Command {
	var cmd *cobra.Command
	cmd = a.command(spec{
		use: "man DIR", help: "Write a manual page for each command", example: "man /usr/local/share/man/man1",
		run: func(_ context.Context, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			return writeManPages(cmd.Root(), args[0])
		},
	})
	cmd.Hidden = true
	return cmd
}

func writeManPages(cmd *cobra.Command, dir string) error {
	for _, sub := range subcommands(cmd) {
		if err := writeManPages(sub, dir); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(dir, manName(cmd)+".1"), []byte(manPage(cmd)), 0o644)
}

func subcommands(cmd *cobra.Command) (shown []*cobra.Command) {
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			shown = append(shown, sub)
		}
	}
	return shown
}

func manName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

const manFiles = `.SH FILES
.TP
.I /etc/shortstop/config.json
The configuration.
.TP
.I /var/lib/shortstop
Stored zones, scripts, trust anchors and statistics, and the cache.
.TP
.I /run/shortstop/control.sock
Where commands reach the daemon.
.TP
.I /usr/share/doc/shortstop
The manual, and examples.
`

func manPage(cmd *cobra.Command) string {
	page := new(roff)
	page.add(`.TH %s 1 "" "shortstop %s"`, strings.ToUpper(manName(cmd)), process.Version())
	page.add(".nh\n.ad l\n.SH NAME\n%s \\- %s", manName(cmd), cmd.Short)
	page.add(".SH SYNOPSIS\n%s", choose(cmd.HasParent(), cmd.UseLine(), cmd.Name()+" COMMAND [flags]"))
	page.add(".SH DESCRIPTION")
	for paragraph := range strings.SplitSeq(cmp.Or(cmd.Long, cmd.Short), "\n\n") {
		page.add(".PP\n%s", paragraph)
	}
	if cmd.HasAvailableSubCommands() {
		page.add(".SH COMMANDS")
	}
	for _, sub := range subcommands(cmd) {
		page.add(".TP\n.BR %s (1)\n%s", manName(sub), sub.Short)
	}
	page.add(".SH OPTIONS")
	cmd.LocalFlags().VisitAll(page.addFlag)
	cmd.InheritedFlags().VisitAll(page.addFlag)
	page.add(".SH EXAMPLES\n.nf\n%s\n.fi", cmd.Example)
	if cmd.HasParent() {
		page.add(".SH SEE ALSO\n.BR %s (1)", manName(cmd.Parent()))
	} else {
		page.WriteString(manFiles)
	}
	return page.String()
}

// A roff is the source of a manual page.
type roff struct{ strings.Builder }

// roffEscaper keeps text from being read as markup, and what users paste in ASCII.
var roffEscaper = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "\n.", "\n\\&.")

// add appends lines of markup, with plain texts in place of each %s.
func (r *roff) add(markup string, texts ...string) {
	escaped := make([]any, len(texts))
	for i, text := range texts {
		escaped[i] = roffEscaper.Replace("\n" + text)[1:]
	}
	fmt.Fprintf(r, markup+"\n", escaped...)
}

func (r *roff) addFlag(flag *pflag.Flag) {
	if flag.Hidden || flag.Name == "help" {
		return
	}
	value, usage := pflag.UnquoteUsage(flag)
	short := choose(flag.Shorthand == "", "", "-"+flag.Shorthand+", ")
	r.add(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s", short+"--"+flag.Name, value, usage)
}
