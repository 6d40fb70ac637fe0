package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

func (a *app) ntaCommand() *cobra.Command {
	lifetime := lifetimeFlag(time.Hour)
	add := a.command(spec{
		use: "add ZONE",
		help: `Stop validating a zone whose DNSSEC is broken, for a while

The names below it are included. Adding it again gives it a new end.`,
		example: "nta add broken.example\nnta add broken.example --for 2d",
		json:    true,
		run: func(ctx context.Context, args []string) error {
			wanted := control.NewNTA{Seconds: int64(time.Duration(lifetime) / time.Second)}
			nta, err := ask(a, changesData, func(c *control.Client) (control.NTA, error) { return c.AddNTA(ctx, args[0], wanted) })
			if err != nil {
				return err
			}
			if nta.Zone == "." {
				a.warn("this is the root, so only names below a trust anchor of their own are validated")
			}
			return a.showLine(nta, "%s", describeNTA(nta))
		},
	})
	add.Flags().Var(&lifetime, "for", "end it after `DURATION`, a week at most")
	return group("nta", "Keep negative trust anchors", add,
		a.command(spec{
			use: "list", help: "List the negative trust anchors in force", example: "nta list", json: true,
			run: func(ctx context.Context, _ []string) error {
				ntas, err := ask(a, readsData, func(c *control.Client) ([]control.NTA, error) { return c.NTAs(ctx) })
				if err != nil {
					return err
				}
				return a.show(ntas, func(w io.Writer) {
					fmt.Fprintln(w, "ZONE\tENDS\tLEFT")
					for _, nta := range ntas {
						fmt.Fprintf(w, "%s\t%s\t%v\n", nta.Zone, localTime(nta.Expires), time.Until(nta.Expires).Round(time.Second))
					}
				})
			},
		}),
		a.command(spec{
			use: "delete ZONE", help: "Validate a zone again, and forget what was cached meanwhile", example: "nta delete broken.example", json: true,
			run: func(ctx context.Context, args []string) error {
				if err := a.do(changesData, func(c *control.Client) error { return c.DeleteNTA(ctx, args[0]) }); err != nil {
					return err
				}
				return a.showLine(control.Count{Count: 1}, "deleted the negative trust anchor of %s", args[0])
			},
		}),
	)
}

func describeNTA(nta control.NTA) string {
	return fmt.Sprintf("%s is not validated until %s", nta.Zone, localTime(nta.Expires))
}

// A lifetimeFlag is a duration of a second or more. It also takes bare seconds, days and weeks.
type lifetimeFlag time.Duration

func (l *lifetimeFlag) String() string { return time.Duration(*l).String() }

func (*lifetimeFlag) Type() string { return "duration" }

func (l *lifetimeFlag) Set(text string) error {
	lifetime, err := time.ParseDuration(text)
	for suffix, unit := range map[string]time.Duration{"": time.Second, "d": 24 * time.Hour, "w": 7 * 24 * time.Hour} {
		if count, countErr := strconv.ParseUint(strings.TrimSuffix(text, suffix), 10, 20); countErr == nil && strings.HasSuffix(text, suffix) {
			lifetime, err = time.Duration(min(count, uint64(math.MaxInt64/unit)))*unit, nil
		}
	}
	if err != nil || lifetime < time.Second {
		return errors.New("give a second or more, as in 90s, 30m, 1h or 2d")
	}
	*l = lifetimeFlag(lifetime)
	return nil
}
