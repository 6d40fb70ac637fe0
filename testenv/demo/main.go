// Demo shows shortstop at work in a small internet of its own: a miss that the
// daemon resolves, its repeat that the kernel answers, and a flood that is cut
// off while a neighbour is served. It checks all that it says.
//
// It needs root and no network, and leaves nothing behind.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// The token bucket of each client, which is the default one.
const (
	rate  = 50
	burst = 100
)

func main() { testenv.Main("demo", func(ctx context.Context) error { return run(ctx, os.Stdout) }) }

func run(ctx context.Context, out io.Writer) (err error) {
	if os.Geteuid() != 0 {
		return errors.New("network namespaces and XDP need root (run `sudo make demo`)")
	}
	network, err := testenv.NewNetwork(newTree())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, network.Close()) }()

	d := demo{Network: network, out: out}
	for _, step := range []func() error{d.start, d.miss, d.repeat, d.flood} {
		if err := errors.Join(step(), context.Cause(ctx)); err != nil {
			return err
		}
	}
	d.title("Done. The hosts and their files go with this process.")
	return nil
}

func newTree() *zone.Hierarchy {
	tree := zone.NewHierarchy(zone.Options{})
	tree.Add("example.", "", zone.Options{})
	tree.Add("shop.example.", "www A "+address, zone.Options{})
	return tree
}

// A demo is what the steps share.
type demo struct {
	*testenv.Network
	daemon *testenv.Daemon
	out    io.Writer
}

func (d *demo) title(text string) { fmt.Fprintf(d.out, "\n%s\n\n", text) }

// say prints one line about a client, the daemon or a server.
func (d *demo) say(who, format string, args ...any) {
	fmt.Fprintf(d.out, "   %-10s %s\n", who, fmt.Sprintf(format, args...))
}
