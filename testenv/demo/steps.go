package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	name    = "www.shop.example."
	address = "192.0.2.80"

	// patience is how long a client waits for a reply that is due.
	patience = 10 * time.Second
)

func (d *demo) start() (err error) {
	d.title("shortstop, on three hosts in network namespaces")
	limit := testenv.Config{"rate_limit": testenv.Config{"queries_per_second": rate, "burst": burst}}
	if d.daemon, err = d.StartDaemon(testenv.XDP("generic"), limit); err != nil {
		return err
	}
	status, err := d.status()
	if err != nil {
		return err
	} else if !status.XDP.Active {
		return fmt.Errorf("XDP is not attached: %s", status.XDP.Reason)
	}
	device := status.XDP.Interfaces[0]
	d.say("clients", "%v and its neighbour %v", testenv.Clients4[0], testenv.Clients4[1])
	d.say("edge", "shortstop at %v, with XDP on %s in %s mode", testenv.Edge4, device.Name, device.Mode)
	d.say("servers", "a signed root, example. and shop.example.")
	return nil
}

func (d *demo) miss() error {
	d.title("1. A new name goes up to the daemon, which resolves and validates it")
	d.say("client", "asks for %s A", name)
	answer, err := d.ask()
	if err != nil {
		return err
	}
	for _, q := range d.Tree.Log.Queries() {
		d.say("daemon", "asks %-17s for %v", d.Tree.ServerAt(q.To).Name, q)
	}
	d.say("client", "gets %s", answer)
	return d.tally(0, 1)
}

func (d *demo) repeat() error {
	d.title("2. The kernel answers the repeat, even while the daemon is frozen")
	err := testenv.Await("the answer in the kernel", func() bool {
		status, err := d.status()
		return err != nil || status.XDP.Entries > 0
	})
	if err = errors.Join(err, d.daemon.Freeze()); err != nil {
		return err
	}
	d.say("daemon", "is stopped with SIGSTOP")
	time.Sleep(2 * time.Second) // for the TTL to age
	d.say("client", "asks again, two seconds later")
	answer, err := d.ask()
	if err = errors.Join(err, d.daemon.Thaw()); err != nil {
		return err
	}
	d.say("client", "gets %s", answer)
	d.say("daemon", "goes on with SIGCONT")
	return d.tally(1, 1)
}

// ask describes the reply, which must be the right one and validated.
func (d *demo) ask(options ...testenv.QueryOption) (string, error) {
	reply, err := d.Exchange(name, dns.TypeA, append(options, testenv.Within(patience))...)
	if err != nil {
		return "", err
	}
	answers := testenv.Answers(reply)
	if !slices.Equal(answers, []string{address}) || !reply.AuthenticatedData {
		return "", fmt.Errorf("want %s with AD, got\n%v", address, reply)
	}
	return fmt.Sprintf("%s, validated, TTL %d", strings.Join(answers, " "), reply.Answer[0].Header().Ttl), nil
}

// tally shows who has answered so far, and checks it.
func (d *demo) tally(byKernel, byDaemon uint64) error {
	status, err := d.status()
	if err != nil {
		return err
	}
	d.say("status", "answered by the kernel: %d, by the daemon: %d", status.XDP.Hits, status.Queries.UDP)
	if status.XDP.Hits != byKernel || status.Queries.UDP != byDaemon {
		return fmt.Errorf("want %d by the kernel and %d by the daemon", byKernel, byDaemon)
	}
	return nil
}

func (d *demo) status() (status control.Status, err error) {
	err = d.daemon.JSON(&status, "status")
	return status, err
}
