package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/api"
)

func (a *app) statusCommand() *cobra.Command {
	return a.command(spec{
		use:     "status",
		help:    "Show listeners, the last reload, XDP modes, hit rates and limited clients and zones",
		example: "status\nstatus --json",
		json:    true,
		run: func(ctx context.Context, _ []string) error {
			status, err := askDaemon(a, func(c *control.Client) (control.Status, error) { return c.Status(ctx) })
			if err != nil {
				return err
			}
			return a.show(status, func(w io.Writer) { printStatus(w, &status) })
		},
	})
}

func printStatus(w io.Writer, s *control.Status) {
	fmt.Fprintf(w, "shortstop %s, process %d, up %s\n\n", s.Version, s.PID, time.Since(s.Started).Round(time.Second))
	printAddrs(w, "Listening", s.Listen)
	if p := s.ProxyProtocol; p != nil {
		printAddrs(w, "PROXY v2", p.Listen)
		fmt.Fprintf(w, "\tdropped: %d from untrusted senders, %d with a bad header\n", p.Untrusted, p.Malformed)
	}
	if e := s.Encrypted; e != nil {
		printAddrs(w, "DoT", e.DoT)
		printAddrs(w, "DoH", e.DoH)
		printAddrs(w, "DoQ", e.DoQ)
		printAddrs(w, "Plain DoH", e.DoHPlain)
		fmt.Fprintf(w, "\tqueries: %d; connections: %d open, %d refused, %d evicted\n", e.Queries, e.Connections, e.Refused, e.Evicted)
	}
	if s.HTTP != nil && s.HTTP.TokenFile == "" {
		fmt.Fprintf(w, "Dashboard\thttp://%s/, closed for want of a token; `shortstop reload` tries again\n", s.HTTP.Listen)
	} else if s.HTTP != nil {
		fmt.Fprintf(w, "Dashboard\thttp://%s/, with the token in %s\n", s.HTTP.Listen, s.HTTP.TokenFile)
	}
	if s.MetricsListen.IsValid() {
		fmt.Fprintf(w, "Metrics\thttp://%s/metrics\n", s.MetricsListen)
	}
	printConfig(w, &s.Config)
	printXDP(w, &s.XDP)
	q := &s.Queries
	fmt.Fprintf(w, "Daemon\t%s\n", rates(q.Hits, q.Misses, q.Limited, q.Denied))
	fmt.Fprintf(w, "\t%d failed, %d bogus, %d stale, %d prefetched, %d dropped, %d under way\n", q.Failures, q.Bogus, q.Stale, q.Prefetches, q.Dropped, q.Inflight)
	if q.Panics > 0 {
		fmt.Fprintf(w, "\t%d panics were caught; please report the log as a bug\n", q.Panics)
	}
	printTypes(w, s.QueryTypes)
	fmt.Fprintf(w, "Cache\t%s\n", describeCache(s.Cache))
	if f := s.Fleet; f != nil {
		fmt.Fprintf(w, "Fleet\t%s; %d hits, %d misses, %d failures\n", choose(f.Connected, "connected", "not connected"), f.Hits, f.Misses, f.Failures)
	}
	for i, u := range s.Upstreams {
		fmt.Fprintf(w, "%s\t%s\n", choose(i == 0, "Upstreams", ""), describeUpstream(u))
	}
	for i, list := range s.BlockLists {
		fmt.Fprintf(w, "%s\t%s\n", choose(i == 0, "Blocking", ""), describeBlockList(list))
	}
	printFirstFew(w, "Views", s.Views, func(v control.View) string {
		return v.Name + ": " + counted(v.Prefixes, "prefix", "prefixes") + ", " + counted(v.ClientIDs, "client ID", "client IDs")
	})
	printFirstFew(w, "Trust off", s.NTAs, describeNTA)
	printFirstFew(w, "Limited", s.LimitedClients, func(c control.LimitedClient) string {
		return fmt.Sprintf("%s: %d dropped", withName(c.Prefix.String(), c.Name), c.Drops)
	})
	printFirstFew(w, "Limited zones", s.LimitedZones, describeLimitedZone)
}

func printConfig(w io.Writer, c *control.ConfigStatus) {
	if c.Hash == "" {
		return // a daemon of an earlier release
	}
	fmt.Fprintf(w, "Config\thash %s, loaded %s\n", c.Hash, localTime(c.Loaded))
	if r := c.LastReload; r != nil {
		fmt.Fprintf(w, "Last reload\t%s, %s\n", choose(r.OK, "ok", "failed"), localTime(r.Time))
		for line := range strings.Lines(r.Error) {
			fmt.Fprintf(w, "\t%s\n", api.Printable(strings.TrimSpace(line)))
		}
	}
	printKeys(w, "Needs a restart", c.NeedsRestart)
}

func printTypes(w io.Writer, counts map[string]uint64) {
	var texts []string
	mostFirst := func(a, b string) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) }
	for _, typ := range slices.SortedFunc(maps.Keys(counts), mostFirst) {
		if counts[typ] > 0 {
			texts = append(texts, fmt.Sprint(counts[typ], " ", typ))
		}
	}
	if texts != nil {
		fmt.Fprintf(w, "Types\t%s\n", strings.Join(texts, ", "))
	}
}

func printFirstFew[T any](w io.Writer, label string, items []T, describe func(T) string) {
	const shown = 10
	for i, item := range items[:min(len(items), shown)] {
		fmt.Fprintf(w, "%s\t%s\n", choose(i == 0, label, ""), describe(item))
	}
	if more := len(items) - shown; more > 0 {
		fmt.Fprintf(w, "\tand %d more (see --json)\n", more)
	}
}

func describeLimitedZone(z control.LimitedZone) string {
	limit := map[string]string{
		"rate":    "a second, by upstream_limit",
		"slow":    "at a time, as its servers are slow or fail",
		"failing": "at a time, as none of its servers answers",
		"share":   "at a time, its share of max_inflight",
	}[z.Reason]
	return fmt.Sprintf("%s: %d queries %s; %d refused", z.Zone, z.Limit, limit, z.Refused)
}

func describeUpstream(u control.Upstream) string {
	server := u.Server
	if u.Addr.IsValid() && !strings.Contains(server, u.Addr.Addr().String()) {
		server += " at " + u.Addr.Addr().String()
	}
	return fmt.Sprintf("%s for %s: %s%s, %d of %d queries failed", server, u.Group, u.State,
		choose(u.Millis > 0, fmt.Sprintf(", %.1f ms", u.Millis), ""), u.Failures, u.Queries)
}

func describeBlockList(l control.BlockList) string {
	return l.Source + ": " + counted(l.Rules, "rule", "rules") +
		choose(l.Skipped > 0, ", "+counted(l.Skipped, "line", "lines")+" skipped", "") +
		choose(l.Refreshed.IsZero(), ", not loaded yet", fmt.Sprintf(", read %s, %v ago", localTime(l.Refreshed), time.Duration(l.Age)*time.Second)) +
		choose(l.Error == "", "", "; "+l.Error)
}

func printAddrs(w io.Writer, label string, addrs []netip.AddrPort) {
	texts := make([]string, len(addrs))
	for i, addr := range addrs {
		texts[i] = addr.String()
	}
	if len(texts) > 0 {
		fmt.Fprintf(w, "%s\t%s\n", label, strings.Join(texts, ", "))
	}
}

func printXDP(w io.Writer, x *control.XDPStatus) {
	if len(x.Interfaces) == 0 {
		fmt.Fprintf(w, "XDP\tnone, userspace only: %s\n", x.Reason)
	}
	for i, device := range x.Interfaces {
		fmt.Fprintf(w, "%s\t%s: %s\n", choose(i == 0, "XDP", ""), device.Name, describeMode(device))
		for _, warning := range device.Warnings {
			fmt.Fprintf(w, "\t  warning: %s\n", warning)
		}
	}
	if !x.Active {
		return
	}
	fmt.Fprintf(w, "Kernel\t%s; holds %s\n", rates(x.Hits, x.Misses, x.Limited, x.Denied), counted(x.Entries, "answer", "answers"))
	var passed []string
	for _, reason := range slices.Sorted(maps.Keys(x.Passed)) {
		if n := x.Passed[reason]; n > 0 {
			passed = append(passed, fmt.Sprintf("%d %s", n, strings.ReplaceAll(reason, "_", " ")))
		}
	}
	if passed != nil {
		fmt.Fprintf(w, "\tpassed up: %s\n", strings.Join(passed, ", "))
	}
}

func describeMode(device control.Interface) string {
	return device.Mode + " mode" + choose(device.Reason == "", "", "; "+device.Reason)
}

func rates(hits, misses, limited, denied uint64) string {
	share := ""
	if hits+misses > 0 {
		share = fmt.Sprintf(" (%.1f%%)", 100*float64(hits)/float64(hits+misses))
	}
	return fmt.Sprintf("%d hits%s, %d misses, %d limited, %d denied", hits, share, misses, limited, denied)
}

func describeCache(c control.CacheStatus) string {
	return fmt.Sprintf("%s, %.1fMiB of %s%s", counted(c.Entries, "entry", "entries"),
		float64(c.Bytes)/(1<<20), config.Size(c.Size), choose(c.Warm, "", ", still loading from disk"))
}
