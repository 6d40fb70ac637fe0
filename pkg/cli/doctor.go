package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/api"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/doctor"
)

// statusTimeout keeps a daemon that hangs from hanging the doctor.
const statusTimeout = 10 * time.Second

func (a *app) doctorCommand() *cobra.Command {
	return a.command(spec{
		use: "doctor",
		help: `Check the host, the daemon and the way out, and say how to fix each finding

It looks at kernel, rights, drivers, MTU, ports, clock and state folder, and sends
a query to each root or upstream server. It changes nothing, works with or
without a daemon, and fails if a finding does.`,
		example: "doctor\ndoctor --json",
		json:    true,
		run: func(ctx context.Context, _ []string) error {
			client, cfg, configErr, err := a.reachDaemon()
			input := doctor.Input{Config: cfg, ConfigErr: configErr}
			if err == nil {
				input.Status, input.StatusErr = statusInTime(ctx, client)
			} else if !errors.Is(err, errNoDaemon) {
				input.StatusErr = err
			}
			report := doctor.Run(ctx, input)
			if err := a.show(report, func(w io.Writer) { printFindings(w, report.Findings) }); err != nil || report.OK {
				return err
			}
			return errors.New("a check has failed")
		},
	})
}

func statusInTime(ctx context.Context, client *control.Client) (*control.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	status, err := client.Status(ctx)
	if err != nil {
		return nil, err
	}
	return &status, nil
}

func printFindings(w io.Writer, findings []doctor.Finding) {
	for _, f := range findings {
		head := fmt.Sprintf("%s\t%s", f.Level, f.Check)
		for line := range strings.SplitSeq(f.Detail, "\n") {
			fmt.Fprintf(w, "%s\t%s\n", head, api.Printable(line))
			head = "\t"
		}
		if f.Hint != "" {
			fmt.Fprintf(w, "\t\tcure: %s\n", api.Printable(f.Hint))
		}
	}
}
