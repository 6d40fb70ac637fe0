package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"strings"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

func (a *app) queryCommand() *cobra.Command {
	var q control.Query
	cmd := a.command(spec{
		use: "query NAME [TYPE]",
		help: `Resolve a name, and show how

It asks the running daemon, cache included; with none, it resolves by itself.
TYPE is A by default. An address in place of NAME is looked up in reverse.
NXDOMAIN is an answer; SERVFAIL and REFUSED are failures.`,
		example: "query example.com AAAA\nquery example.com --trace\nquery db.prod --search\nquery games.example --client 192.168.7.20 --trace",
		json:    true,
		run: func(ctx context.Context, args []string) error {
			q.Name, q.Type = args[0], optional(args, 1)
			if addr, err := netip.ParseAddr(q.Name); err == nil && (q.Type == "" || strings.EqualFold(q.Type, "PTR")) {
				q.Name, _ = dns.ReverseAddr(addr.WithZone("").String())
				q.Type = "PTR"
			}
			return a.query(ctx, q)
		},
	})
	cmd.Flags().BoolVar(&q.Trace, "trace", false, "show the route, each server asked, and each DNSSEC step")
	cmd.Flags().BoolVar(&q.Search, "search", false, "if the name does not exist, try it under each suffix of the search list")
	cmd.Flags().BoolVar(&q.DNSSEC, "dnssec", false, "show signatures and proofs too")
	cmd.Flags().BoolVar(&q.CheckingDisabled, "cd", false, "show data that fails validation (checking disabled)")
	cmd.Flags().StringVar(&q.Client, "client", "", "resolve as for the client at `ADDR`")
	cmd.Flags().StringVar(&q.View, "view", "", "resolve in the view `NAME`")
	return cmd
}

func (a *app) query(ctx context.Context, q control.Query) error {
	var answer control.Answer
	call := func(c *control.Client) (err error) {
		answer, err = c.Query(ctx, q)
		return err
	}
	client, cfg, err := a.findDaemon()
	switch {
	case err == nil:
		err = call(client)
	case cfg != nil:
		if errors.Is(err, fs.ErrPermission) {
			a.warn("resolving without the daemon: " + err.Error())
		}
		err = a.doOffline(cfg, noState, call)
	}
	if err != nil {
		return err
	}
	if err := a.show(answer, func(w io.Writer) { printAnswer(w, &answer) }); err != nil {
		return err
	}
	if answer.Rcode == "NOERROR" || answer.Rcode == "NXDOMAIN" {
		return nil
	}
	return fmt.Errorf("%s %s: %s%s", answer.Name, answer.Type, answer.Rcode, choose(q.Trace, "", " (--trace shows each step)"))
}

func printAnswer(w io.Writer, answer *control.Answer) {
	for _, step := range answer.Trace {
		took := ""
		if step.Millis > 0 {
			took = fmt.Sprintf("%.1f ms", step.Millis)
		}
		fmt.Fprintf(w, "%9s  %s%-6s  %s\n", took, strings.Repeat("|  ", step.Depth), step.Kind, step.Text)
	}
	if len(answer.Trace) > 0 {
		fmt.Fprintln(w)
	}
	printRecords(w, answer.Answer)
	printRecords(w, answer.Authority)
	fmt.Fprintf(w, "; %s %s: %s%s, DNSSEC %s, %.1f ms\n", answer.Name, answer.Type, answer.Rcode,
		choose(answer.Rcode == "NOERROR" && len(answer.Answer) == 0, " (no such records)", ""), answer.DNSSEC, answer.Millis)
	printCause(w, answer.Cause)
}

func printCause(w io.Writer, cause *control.Cause) {
	if cause != nil {
		fmt.Fprintf(w, "; %s (EDE %d): %s\n", cause.Name, cause.Code, cause.Text)
	}
}
