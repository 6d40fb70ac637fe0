package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func (a *app) recordCommand() *cobra.Command {
	return group("record", "Keep the records of local zones",
		a.command(spec{
			use: "add ZONE RECORD...",
			help: `Add records to a stored zone: all of them, or none

A record is a line of a zone file. A name without a final dot is relative to the
zone, and @ is the zone itself.`,
			example: `record add office.example "www 300 A 192.0.2.1" "@ MX 10 mail"`,
			json:    true,
			run:     a.addRecords,
		}),
		a.command(spec{
			use:     "list ZONE [NAME] [TYPE]",
			help:    "List the records of a zone",
			example: "record list office.example\nrecord list office.example www A",
			json:    true,
			run: func(ctx context.Context, args []string) error {
				filter := control.RecordFilter{Name: optional(args, 1), Type: optional(args, 2)}
				return a.showRecords(ask(a, readsData, func(c *control.Client) ([]control.Record, error) { return c.Records(ctx, args[0], filter) }))
			},
		}),
		a.command(spec{
			use: "delete ZONE NAME [TYPE] [DATA...]",
			help: `Remove a name's records, those of one type, or just one

A whole record, as it was added, works too; its TTL plays no part.`,
			example: "record delete office.example www A\nrecord delete office.example \"www 300 A 192.0.2.1\"",
			json:    true,
			run:     a.deleteRecords,
		}),
	)
}

// recordArgs lets a single record go without quotes.
func recordArgs(args []string) []string {
	if len(args) > 1 && len(strings.Fields(args[0])) == 1 {
		return []string{strings.Join(args, " ")}
	}
	return args
}

func (a *app) addRecords(ctx context.Context, args []string) error {
	records, err := ask(a, changesData, func(c *control.Client) ([]control.Record, error) {
		return c.AddRecords(ctx, args[0], control.NewRecords{Records: recordArgs(args[1:])})
	})
	zone, _ := wire.ParseName(args[0]) // with a bad name there are no records
	for _, record := range records {
		if !dns.IsSubDomain(zone.String(), record.Name) {
			a.warn(fmt.Sprintf("%s lies outside the zone, and answers only while local_records_override is true", record.Name))
		}
	}
	return a.showRecords(records, err)
}

func (a *app) showRecords(records []control.Record, err error) error {
	if err != nil {
		return err
	}
	return a.show(records, func(w io.Writer) { printRecords(w, records) })
}

// recordParts finds name, type and data, and skips a TTL and a class.
var recordParts = regexp.MustCompile(`(?is)^\s*((?:\\.|\S)+)\s*(?:(?:\d\w*|IN|CH|HS|CLASS\d+)\s+)*(\S*)\s*(.*)$`)

func (a *app) deleteRecords(ctx context.Context, args []string) error {
	if len(recordArgs(args[1:])) > 1 {
		return errors.New("give one name or record at a time")
	}
	parts := recordParts.FindStringSubmatch(strings.Join(args[1:], " "))
	if parts == nil {
		return errors.New("the name is empty")
	}
	filter := control.RecordFilter{Name: parts[1], Type: parts[2], Data: parts[3]}
	deleted, err := ask(a, changesData, func(c *control.Client) (int, error) { return c.DeleteRecords(ctx, args[0], filter) })
	if err != nil {
		return err
	}
	return a.showLine(control.Count{Count: deleted}, "deleted %s", counted(deleted, "record", "records"))
}
