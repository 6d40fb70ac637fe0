package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

func (a *app) scriptCommand() *cobra.Command {
	return group("script", "Keep and try the Lua scripts that answer for subdomains",
		a.command(spec{
			use: "set SUBDOMAIN FILE",
			help: `Store a script, and put it in force at once

One that does not compile is refused with its line, and the old one stays.`,
			example: "script set dyn.example.com dyn.lua",
			json:    true,
			run:     a.setScript,
		}),
		a.command(spec{use: "get SUBDOMAIN", help: "Print a script", example: "script get dyn.example.com", json: true, run: a.getScript}),
		a.command(spec{use: "list", help: "List the scripts", example: "script list", json: true, run: a.listScripts}),
		a.command(spec{
			use:     "delete SUBDOMAIN",
			help:    "Remove a stored script",
			example: "script delete dyn.example.com",
			run: func(ctx context.Context, args []string) error {
				if err := a.do(changesData, func(c *control.Client) error { return c.DeleteScript(ctx, args[0]) }); err != nil {
					return err
				}
				return a.showLine(nil, "deleted the script for %s", args[0])
			},
		}),
		a.command(spec{
			use:     "test FILE NAME [TYPE]",
			help:    "Run a script on one question, and store nothing",
			example: "script test dyn.lua www.dyn.example.com AAAA",
			json:    true,
			run:     a.testScript,
		}),
	)
}

func (a *app) setScript(ctx context.Context, args []string) error {
	script, err := send(a, changesData, args[1], func(c *control.Client, source io.Reader) (control.Script, error) {
		return c.SetScript(ctx, args[0], args[1], source)
	})
	if err != nil {
		return err
	}
	if !script.Active {
		a.warn("the script does not answer until scripting.enabled is true, and scripting.subdomains is empty or lists " + script.Subdomain)
	}
	return a.showLine(script, "stored the script for %s", script.Subdomain)
}

func (a *app) getScript(ctx context.Context, args []string) error {
	var source strings.Builder
	if err := a.do(readsData, func(c *control.Client) error { return c.GetScript(ctx, args[0], &source) }); err != nil {
		return err
	} else if a.json {
		return writeJSON(a.stdout, map[string]string{"subdomain": args[0], "source": source.String()})
	}
	_, err := io.WriteString(a.stdout, source.String())
	return err
}

func (a *app) listScripts(ctx context.Context, _ []string) error {
	scripts, err := ask(a, readsData, func(c *control.Client) ([]control.Script, error) { return c.Scripts(ctx) })
	if err != nil {
		return err
	}
	return a.show(scripts, func(w io.Writer) {
		fmt.Fprintln(w, "SUBDOMAIN\tACTIVE\tBYTES\tKEPT IN")
		for _, s := range scripts {
			fmt.Fprintf(w, "%s\t%s\t%d\t%s\n", s.Subdomain, choose(s.Active, "yes", "no"), s.Size, cmp.Or(s.File, "data.db"))
		}
	})
}

func (a *app) testScript(ctx context.Context, args []string) error {
	result, err := send(a, noState, args[0], func(c *control.Client, source io.Reader) (control.ScriptResult, error) {
		return c.TestScript(ctx, args[1], optional(args, 2), args[0], source)
	})
	if err != nil {
		return err
	}
	return a.show(result, func(w io.Writer) {
		printRecords(w, result.Records)
		if len(result.Records) == 0 {
			fmt.Fprintln(w, choose(result.Answered, "; the script answers with no records", "; the script returns nil, so the next route answers"))
		}
	})
}
