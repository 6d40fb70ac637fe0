package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
)

func (a *app) configCommand() *cobra.Command {
	return group("config", "Check, show or import a config",
		a.command(spec{
			use: "check [FILE]",
			help: `Report every problem of the config and of the files that it names

Zone files, hosts files, block lists, scripts, resolv.conf and CA certificates are loaded.`,
			example: "config check\nconfig check new.json",
			json:    true,
			run:     a.checkConfig,
		}),
		a.command(spec{
			use:     "show",
			help:    "Print every setting, defaults included, as JSON that loads again",
			example: "config show",
			json:    true,
			run: func(context.Context, []string) error {
				cfg, err := a.loadConfig()
				if err != nil {
					return err
				}
				a.warn(cfg.Warnings...)
				return writeJSON(a.stdout, cfg)
			},
		}),
		a.command(spec{
			use:     "import dnscache DIR",
			help:    "Print the config that a dnscache service folder amounts to",
			example: "config import dnscache /service/dnscache > config.json",
			run:     a.importConfig,
		}),
	)
}

func (a *app) checkConfig(_ context.Context, args []string) error {
	path, err := config.Find(cmp.Or(optional(args, 0), a.configFlag))
	if err != nil {
		return err
	}
	report := struct {
		File     string   `json:"file"`
		OK       bool     `json:"ok"`
		Errors   []string `json:"errors"`
		Warnings []string `json:"warnings"`
	}{File: path, Errors: []string{}, Warnings: []string{}}
	cfg, err := config.Load(path)
	if err == nil {
		report.Warnings, err = append(report.Warnings, cfg.Warnings...), routes.Check(cfg)
		skipped, _ := routes.CheckLists(cfg) // Check has its error
		report.Warnings = append(report.Warnings, skipped...)
	}
	a.warn(report.Warnings...)
	if report.OK = err == nil; report.OK {
		return a.showLine(report, "%s", choose(path == "", "there is no config file, so the defaults apply", path+": ok"))
	} else if a.json {
		report.Errors = strings.Split(err.Error(), "\n")
		_ = writeJSON(a.stdout, report) // the command fails either way
	}
	return err
}

func (a *app) importConfig(_ context.Context, args []string) error {
	if args[0] != "dnscache" {
		return fmt.Errorf("can't import from %q, only from dnscache (the files of RECALL and CodexDNS load as they are)", args[0])
	}
	text, err := config.ImportDNSCache(args[1])
	if err == nil {
		_, err = a.stdout.Write(text)
	}
	return err
}

func (a *app) reloadCommand() *cobra.Command {
	return a.command(spec{
		use: "reload",
		help: `Have the daemon read its config anew

It reads the file that it was started with, and the files which that names. If
any has a mistake, the old config stays in force. SIGHUP does the same.`,
		example: "reload",
		json:    true,
		run: func(ctx context.Context, _ []string) error {
			reloaded, err := askDaemon(a, func(c *control.Client) (control.Reloaded, error) { return c.Reload(ctx) })
			if err != nil {
				return err
			}
			a.warn(reloaded.Warnings...)
			return a.show(reloaded, func(w io.Writer) { printReloaded(w, &reloaded) })
		},
	})
}

func printReloaded(w io.Writer, r *control.Reloaded) {
	fmt.Fprintln(w, choose(len(r.Changed)+len(r.Files) == 0, "reloaded; nothing changed", "reloaded"))
	printKeys(w, "Changed", slices.Concat(r.Changed, r.Files))
	fmt.Fprintf(w, "Flushed\t%s\n", counted(r.Flushed, "cached entry", "cached entries"))
	printKeys(w, "Needs a restart", r.NeedsRestart)
}

func printKeys(w io.Writer, label string, keys []string) {
	printFirstFew(w, label, keys, func(key string) string { return key })
}
