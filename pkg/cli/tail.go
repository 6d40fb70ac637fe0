package cli

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
)

func (a *app) tailCommand() *cobra.Command {
	return a.command(spec{
		use: "tail",
		help: `Follow the query log, the kernel's hits included

It works with query_log off, and runs until it is interrupted. While it runs,
every hit is reported, which lowers the peak rate of a busy host.`,
		example: "tail\ntail --json | jq .name",
		json:    true,
		run:     a.tail,
	})
}

func (a *app) tail(ctx context.Context, _ []string) error {
	client, _, err := a.findDaemon()
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	out, following := bufio.NewWriter(a.stdout), false
	err = client.Tail(ctx, func(batch control.LogBatch) error {
		if !following {
			following = true
			a.printMessage("following the query log; Ctrl-C ends it")
		}
		if batch.Skipped > 0 {
			a.warn(fmt.Sprintf("%d entries came too fast, and were skipped", batch.Skipped))
		}
		for _, entry := range batch.Entries {
			if a.json {
				_ = json.NewEncoder(out).Encode(entry) // Flush meets any error again
			} else {
				fmt.Fprintln(out, string(querylog.AppendLine(nil, &entry)))
			}
		}
		return out.Flush()
	})
	switch {
	case ctx.Err() != nil:
		return nil
	case err == nil:
		return errors.New("the daemon has stopped")
	}
	return err
}
