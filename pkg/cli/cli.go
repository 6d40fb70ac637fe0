// Package cli is shortstop's command line.
package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/version"
)

// An app is one run of a command.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer

	configFlag string
}

// Main runs the command that args name, without the program's own name, and
// returns the exit status. The end of ctx ends the command as SIGINT does.
func Main(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := &app{stdin: stdin, stdout: stdout, stderr: stderr}
	root := &cobra.Command{Use: "shortstop", Version: version.String(), SilenceErrors: true, SilenceUsage: true}
	root.PersistentFlags().StringVarP(&a.configFlag, "config", "c", "", "the configuration file")
	root.AddCommand(a.runCommand())
	root.SetArgs(args)
	if err := root.ExecuteContext(ctx); err != nil {
		fmt.Fprintln(stderr, "shortstop:", err)
		return 1
	}
	return 0
}

func (a *app) loadConfig() (*config.Config, error) {
	path, err := config.Find(a.configFlag)
	if err != nil {
		return nil, err
	}
	return config.Load(path)
}
