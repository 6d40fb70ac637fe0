// Package cli is shortstop's command line.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

// The exit statuses besides 0.
const (
	exitFailure = 1
	exitUsage   = 2
)

// An app is one run of a command.
type app struct {
	stdin  io.Reader
	stdout *output
	stderr io.Writer

	configFlag   string
	json         bool
	argsAccepted bool // so an error is no usage error
}

// Main runs the command that args name, without the program's own name, and
// returns the exit status. The end of ctx ends "run" as SIGINT does.
func Main(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := &app{stdin: stdin, stdout: &output{to: stdout}, stderr: stderr}
	root := a.rootCommand()
	root.SetArgs(append([]string{}, args...)) // nil would stand for os.Args
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		err = a.stdout.err
	}
	if err == nil {
		return 0
	}
	a.printMessage("shortstop: %s", strings.TrimSpace(err.Error()))
	if a.argsAccepted {
		return exitFailure
	}
	fmt.Fprintf(stderr, "Usage: %s\nRun '%s --help' for more.\n", cmd.UseLine(), cmd.CommandPath())
	return exitUsage
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "shortstop",
		Short: "A validating DNS resolver that answers hot names from the kernel",
		Example: `  shortstop run --listen 127.0.0.1:5353
  shortstop query example.com --trace`,
		Version:       process.Version(),
		SilenceErrors: true, SilenceUsage: true,
	}
	root.SetIn(a.stdin)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetVersionTemplate("shortstop {{.Version}}\n")
	root.PersistentFlags().StringVarP(&a.configFlag, "config", "c", "", "read the config from `FILE` (default $SHORTSTOP_CONFIG, else /etc/shortstop/config.json)")
	addSection(root, "Run the daemon:", a.runCommand(), a.statusCommand(), a.doctorCommand(), a.reloadCommand(), a.attachCommand(), a.detachCommand(), a.configCommand())
	addSection(root, "Look at answers:", a.queryCommand(), a.cacheCommand(), a.ntaCommand(), a.statsCommand(), a.tailCommand())
	addSection(root, "Keep local data:", a.zoneCommand(), a.recordCommand(), a.scriptCommand(), a.backupCommand(), a.restoreCommand())
	root.AddCommand(a.versionCommand(), a.completionCommand(), a.manCommand())
	return root
}

func addSection(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// A spec describes a command.
type spec struct {
	use     string // its arguments give their number: "get ZONE [NAME] [MORE...]"
	help    string // the first line is the summary
	example string // without the program's name; one a line
	json    bool   // it prints data
	run     func(ctx context.Context, args []string) error
}

func (a *app) command(s spec) *cobra.Command {
	summary, _, _ := strings.Cut(s.help, "\n")
	cmd := &cobra.Command{
		Use: s.use, Short: summary, Long: s.help,
		Example: "  shortstop " + strings.ReplaceAll(s.example, "\n", "\n  shortstop "),
		Args:    func(_ *cobra.Command, args []string) error { return checkArgs(strings.Fields(s.use)[1:], args) },
		RunE: func(cmd *cobra.Command, args []string) error {
			a.argsAccepted = true
			return s.run(cmd.Context(), args)
		},
	}
	if s.json {
		cmd.Flags().BoolVar(&a.json, "json", false, "print JSON")
	}
	return cmd
}

func checkArgs(names, args []string) error {
	switch {
	case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
		return fmt.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "..."))
	case len(args) > len(names) && !strings.Contains(strings.Join(names, " "), "..."):
		return fmt.Errorf("unexpected argument %q", args[len(names)])
	}
	return nil
}

// group makes a command of subcommands. By itself it fails, so that a script's typing error shows.
func group(name, summary string, commands ...*cobra.Command) *cobra.Command {
	var names, examples []string
	for _, cmd := range commands {
		example, _, _ := strings.Cut(cmd.Example, "\n")
		names, examples = append(names, cmd.Name()), append(examples, example)
	}
	parent := &cobra.Command{
		Use: name + " " + strings.Join(names, "|"), Short: summary, Example: strings.Join(examples, "\n"),
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("a subcommand is missing")
			}
			return fmt.Errorf("unknown subcommand %q", args[0])
		},
	}
	parent.AddCommand(commands...)
	return parent
}

// nameOrAll has a command take either its one argument or --all.
func nameOrAll(cmd *cobra.Command, all *bool, usage string) {
	cmd.Flags().BoolVar(all, "all", false, usage)
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		if *all == (len(args) > 0) {
			return fmt.Errorf("give either %s or --all", strings.Trim(strings.Fields(cmd.Use)[1], "[]"))
		}
		return nil
	}
}

// optional returns an argument, or "" if it was left out.
func optional(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}
