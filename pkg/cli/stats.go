package cli

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry"
)

func (a *app) statsCommand() *cobra.Command {
	var top uint16
	cmd := a.command(spec{
		use: "stats",
		help: `Show totals, and the busiest clients, zones, upstreams and names

They add up over restarts, until stats.retention purges them. With no daemon
running, they are read from data.db.`,
		example: "stats\nstats --top 100 --json",
		json:    true,
		run: func(ctx context.Context, _ []string) error {
			stats, err := ask(a, readsData, func(c *control.Client) (control.Stats, error) { return c.Stats(ctx, int(top)) })
			if err != nil {
				return err
			}
			return a.show(stats, func(w io.Writer) { printStats(w, &stats) })
		},
	})
	cmd.Flags().Uint16Var(&top, "top", 10, fmt.Sprintf("show `N` rows of each table, which holds up to %d", telemetry.MaxRows))
	return cmd
}

func printStats(w io.Writer, s *control.Stats) {
	t := &s.Total
	if t.FirstSeen.IsZero() {
		fmt.Fprintln(w, "no queries yet")
		return
	}
	fmt.Fprintf(w, "Queries\t%d answered and %d dropped since %s\n", t.Queries, t.Dropped, localTime(t.FirstSeen))
	fmt.Fprintf(w, "Sources\t%d kernel, %d cache, %d upstream, %d local\n", t.Kernel, t.Cache, t.Upstream, t.Local)
	fmt.Fprintf(w, "Results\t%d NOERROR, %d NODATA, %d NXDOMAIN, %d SERVFAIL, %d refused; %d blocked\n",
		t.NoError, t.NoData, t.NXDomain, t.ServFail, t.Refused, t.Blocked)
	printRows(w, "VIEW", s.Views)
	printRows(w, "CLIENT", s.Clients)
	printRows(w, "ZONE", s.Zones)
	printRows(w, "UPSTREAM", s.Upstreams)
	printRows(w, "NAME", s.Names)
}

func printRows(w io.Writer, title string, rows []control.StatsRow) {
	if len(rows) > 0 {
		fmt.Fprintf(w, "\n%s\tQUERIES\tKERNEL\tCACHE\tNXDOMAIN\tSERVFAIL\tBLOCKED\tWAIT\tFIRST SEEN\tLAST SEEN\n", title)
	}
	for _, r := range rows {
		wait := fmt.Sprintf("%.1fms", float64(r.Micros)/1000/float64(max(r.Upstream, 1)))
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%d\t%d\t%d\t%s\t%s\t%s\n", withName(r.Key, r.Name), r.Queries, r.Kernel, r.Cache, r.NXDomain, r.ServFail, r.Blocked,
			choose(r.Upstream > 0, wait, "-"), localTime(r.FirstSeen), localTime(r.LastSeen))
	}
}

func withName(client, name string) string { return client + choose(name != "", " ("+name+")", "") }

func localTime(t time.Time) string { return t.Local().Format("2006-01-02 15:04") }
