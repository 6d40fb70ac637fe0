package cli

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
)

func (a *app) cacheCommand() *cobra.Command {
	return group("cache", "Look into the cache, flush it, or move it",
		a.cacheLookupCommand(),
		a.cacheFlushCommand(),
		a.command(spec{
			use:     "dump FILE",
			help:    "Write the cache to a file that `cache load` reads",
			example: "cache dump cache.dump",
			run: func(ctx context.Context, args []string) error {
				return a.saveArchive(ctx, args[0], readsCache, (*control.Client).DumpCache)
			},
		}),
		a.command(spec{
			use:     "load FILE",
			help:    "Add to the cache what is still good in a dump",
			example: "cache load cache.dump",
			json:    true,
			run: func(ctx context.Context, args []string) error {
				loaded, err := send(a, changesCache, args[0], func(c *control.Client, dump io.Reader) (int, error) { return c.LoadCache(ctx, dump) })
				return a.showCount("loaded", loaded, err)
			},
		}),
		a.command(spec{
			use: "resize SIZE",
			help: `Bound the running daemon's cache anew

The size holds until a restart, or a reload that changes cache.size.`,
			example: "cache resize 512MiB",
			json:    true,
			run:     a.resizeCache,
		}),
	)
}

func (a *app) cacheLookupCommand() *cobra.Command {
	var closest bool
	var view string
	cmd := a.command(spec{
		use: "lookup NAME [TYPE]",
		help: `Show what is cached about a name, and ask no server

It fails if nothing is.`,
		example: "cache lookup www.example.com\ncache lookup www.example.com NS --closest",
		json:    true,
		run: func(ctx context.Context, args []string) error {
			entries, err := ask(a, readsCache, func(c *control.Client) ([]control.CacheEntry, error) {
				return c.LookupCache(ctx, args[0], optional(args, 1), closest)
			})
			if err != nil {
				return err
			}
			entries = slices.DeleteFunc(entries, func(e control.CacheEntry) bool {
				if e.Views == nil {
					e.Views = []string{config.DefaultView}
				}
				return view != "" && !slices.ContainsFunc(e.Views, func(name string) bool { return strings.EqualFold(name, view) })
			})
			if err := a.show(entries, func(w io.Writer) { printEntries(w, entries) }); err != nil || len(entries) > 0 {
				return err
			}
			return fmt.Errorf("%s%s is not cached", args[0], choose(len(args) > 1, " "+optional(args, 1), ""))
		},
	})
	cmd.Flags().StringVar(&view, "view", "", "show only what serves the view `NAME`")
	cmd.Flags().BoolVar(&closest, "closest", false, "show the nearest name at or above NAME that has such records")
	return cmd
}

func printEntries(w io.Writer, entries []control.CacheEntry) {
	for _, e := range entries {
		life := choose(e.ExpiresIn > 0, fmt.Sprintf("expires in %d s", e.ExpiresIn), fmt.Sprintf("expired %d s ago", -e.ExpiresIn))
		fmt.Fprintf(w, "; %s %s: %s, %s, DNSSEC %s, %s\n", e.Name, e.Type, e.Kind, e.Rcode, e.DNSSEC, life)
		if len(e.Views) > 0 {
			fmt.Fprintf(w, "; for the views %s\n", strings.Join(e.Views, ", "))
		}
		printCause(w, e.Cause)
		printRecords(w, e.Records)
	}
}

func (a *app) cacheFlushCommand() *cobra.Command {
	var all, subtree bool
	cmd := a.command(spec{
		use:     "flush [NAME]",
		help:    "Forget a name in the kernel, in memory and on disk",
		example: "cache flush www.example.com\ncache flush example.com --subtree\ncache flush --all",
		json:    true,
		run: func(ctx context.Context, args []string) error {
			what := control.Flush{Name: choose(all, ".", optional(args, 0)), Subtree: subtree || all}
			removed, err := ask(a, changesCache, func(c *control.Client) (int, error) { return c.FlushCache(ctx, what) })
			return a.showCount("flushed", removed, err)
		},
	})
	cmd.Flags().BoolVar(&subtree, "subtree", false, "forget the names below NAME too")
	nameOrAll(cmd, &all, "forget every name")
	return cmd
}

func (a *app) showCount(verb string, entries int, err error) error {
	if err != nil {
		return err
	}
	return a.showLine(control.Count{Count: entries}, "%s %s", verb, counted(entries, "entry", "entries"))
}

func (a *app) resizeCache(ctx context.Context, args []string) error {
	size, err := config.ParseSize(args[0])
	if err != nil {
		return err
	}
	status, err := askDaemon(a, func(c *control.Client) (control.CacheStatus, error) {
		return c.ResizeCache(ctx, control.Resize{Size: int64(size)})
	})
	if err != nil {
		return err
	}
	return a.showLine(status, "the cache holds %s", describeCache(status))
}
