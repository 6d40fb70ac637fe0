package cli

import (
	"context"
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

func (a *app) versionCommand() *cobra.Command {
	return a.command(spec{
		use: "version", help: "Print the version", example: "version", json: true,
		run: func(context.Context, []string) error {
			platform := runtime.GOOS + "/" + runtime.GOARCH
			build := map[string]string{"version": process.Version(), "go": runtime.Version(), "platform": platform}
			return a.showLine(build, "shortstop %s (%s, %s)", process.Version(), runtime.Version(), platform)
		},
	})
}

// completionCommand replaces cobra's, which takes an unknown shell for a success.
func (a *app) completionCommand() *cobra.Command {
	var cmd *cobra.Command
	cmd = a.command(spec{
		use:     "completion SHELL",
		help:    "Print the completion script for bash, zsh or fish",
		example: "completion bash > /etc/bash_completion.d/shortstop",
		run: func(_ context.Context, args []string) error {
			switch args[0] {
			case "bash":
				return cmd.Root().GenBashCompletionV2(a.stdout, true)
			case "zsh":
				return cmd.Root().GenZshCompletion(a.stdout)
			case "fish":
				return cmd.Root().GenFishCompletion(a.stdout, true)
			}
			return fmt.Errorf("no completion for %q, only for bash, zsh and fish", args[0])
		},
	})
	cmd.ValidArgs = []string{"bash", "zsh", "fish"}
	return cmd
}
