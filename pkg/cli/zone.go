package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

func (a *app) zoneCommand() *cobra.Command {
	var missing string
	add := a.command(spec{
		use:     "add ZONE [RECORD...]",
		help:    "Store a new zone",
		example: "zone add office.example\nzone add office.example \"www 300 A 192.0.2.1\" --missing nodata",
		json:    true,
		run: func(ctx context.Context, args []string) error {
			zone := control.NewZone{Name: args[0], Missing: missing, Records: recordArgs(args[1:])}
			return a.showZone(ask(a, changesData, func(c *control.Client) (control.Zone, error) { return c.AddZone(ctx, zone) }))
		},
	})
	load := a.command(spec{
		use: "import ZONE FILE",
		help: `Store a zone file, in place of any zone of that name

A bad line is named, and changes nothing.`,
		example: "zone import office.example office.zone",
		json:    true,
		run: func(ctx context.Context, args []string) error {
			return a.showZone(send(a, changesData, args[1], func(c *control.Client, text io.Reader) (control.Zone, error) {
				return c.ImportZone(ctx, args[0], missing, args[1], text)
			}))
		},
	})
	for _, cmd := range []*cobra.Command{add, load} {
		cmd.Flags().StringVar(&missing, "missing", "", "the `ANSWER` about a name that the zone lacks: nxdomain (as in a new zone) or nodata")
	}
	return group("zone", "Keep local zones", add, load,
		a.command(spec{
			use:     "export ZONE [FILE]",
			help:    "Print a zone as a zone file, or write it to one",
			example: "zone export office.example office.zone",
			json:    true,
			run:     a.exportZone,
		}),
		a.command(spec{use: "list", help: "List the local zones", example: "zone list", json: true, run: a.listZones}),
		a.command(spec{
			use:     "delete ZONE",
			help:    "Remove a stored zone with all its records",
			example: "zone delete office.example",
			run: func(ctx context.Context, args []string) error {
				if err := a.do(changesData, func(c *control.Client) error { return c.DeleteZone(ctx, args[0]) }); err != nil {
					return err
				}
				return a.showLine(nil, "deleted zone %s", args[0])
			},
		}),
	)
}

func (a *app) showZone(zone control.Zone, err error) error {
	if err != nil {
		return err
	}
	return a.showLine(zone, "stored zone %s with %s", zone.Name, counted(zone.Records, "record", "records"))
}

func (a *app) exportZone(ctx context.Context, args []string) error {
	return a.do(readsData, func(c *control.Client) error {
		return a.writeFile(ctx, cmp.Or(optional(args, 1), stdio), 0o644, func(ctx context.Context, w io.Writer) error {
			if !a.json {
				return c.ExportZone(ctx, args[0], w)
			}
			records, err := c.Records(ctx, args[0], control.RecordFilter{})
			if err != nil {
				return err
			}
			return writeJSON(w, records)
		})
	})
}

func (a *app) listZones(ctx context.Context, _ []string) error {
	zones, err := ask(a, readsData, func(c *control.Client) ([]control.Zone, error) { return c.Zones(ctx) })
	if err != nil {
		return err
	}
	return a.show(zones, func(w io.Writer) {
		fmt.Fprintln(w, "ZONE\tRECORDS\tMISSING\tKEPT IN")
		for _, z := range zones {
			fmt.Fprintf(w, "%s\t%d\t%s\t%s\n", z.Name, z.Records, z.Missing, choose(z.Configured, "config", "data.db"))
		}
	})
}
