package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	name    = "www.shop.example."
	address = "192.0.2.80"

	// replyTimeout is how long a client waits for a reply that is due.
	replyTimeout = 10 * time.Second
)

func (d *demo) start() (err error) {
	d.title("shortstop, on three hosts in network namespaces")
	limit := testenv.Config{"rate_limit": testenv.Config{"queries_per_second": rate, "burst": burst}}
	if d.daemon, err = d.StartDaemon(testenv.XDP("generic"), limit); err != nil {
		return err
	}
	status, err := d.daemon.Status()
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
	return d.checkCounts(0, 1)
}

func (d *demo) repeat() error {
	d.title("2. The kernel answers the repeat, even while the daemon is frozen")
	err := testenv.Await("the answer in the kernel", func() bool {
		status, err := d.daemon.Status()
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
	return d.checkCounts(1, 1)
}

// ask describes the reply, which must be the right one and validated.
func (d *demo) ask(options ...testenv.QueryOption) (string, error) {
	reply, err := d.ExchangeSecure(name, address, append(options, testenv.Within(replyTimeout))...)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("%s, validated, TTL %d", address, reply.Answer[0].Header().Ttl), nil
}

// checkCounts shows who has answered so far, and checks it.
func (d *demo) checkCounts(byKernel, byDaemon uint64) error {
	status, err := d.daemon.Status()
	if err != nil {
		return err
	}
	d.say("status", "answered by the kernel: %d, by the daemon: %d", status.XDP.Hits, status.Queries.UDP)
	if status.XDP.Hits != byKernel || status.Queries.UDP != byDaemon {
		return fmt.Errorf("want %d by the kernel and %d by the daemon", byKernel, byDaemon)
	}
	return nil
}

// The flood comes in waves, and the neighbour asks once in each.
const (
	waves    = 20
	waveSize = 5000
	wavePace = 100 * time.Millisecond
)

func (d *demo) flood() error {
	d.title(fmt.Sprintf("3. One client floods. Its bucket holds %d queries and refills at %d a second", burst, rate))
	flooder, neighbour := testenv.Clients4[0], testenv.Clients4[1]
	conn, err := d.Client.DialFrom("udp", flooder, netip.AddrPortFrom(testenv.Edge4, 53))
	if err != nil {
		return err
	}
	defer conn.Close()

	var answered, served int
	var clients errgroup.Group
	start := time.Now()
	clients.Go(func() error {
		answered = countReplies(conn)
		return nil
	})
	clients.Go(func() error {
		return errors.Join(sendWaves(conn), conn.SetReadDeadline(time.Now().Add(wavePace)))
	})
	clients.Go(func() error {
		for ; served < waves; served++ {
			if _, err := d.ask(testenv.From(neighbour)); err != nil {
				return fmt.Errorf("the neighbour was not served: %w", err)
			}
			time.Sleep(wavePace)
		}
		return nil
	})
	if err := clients.Wait(); err != nil {
		return err
	}
	took := time.Since(start)
	d.say("flooder", "sends %d queries in %.1f s, and gets %d answers", waves*waveSize, took.Seconds(), answered)
	d.say("neighbour", "sends %d queries meanwhile, and gets %d answers", waves, served)
	return d.checkCutOff(answered, burst+int(rate*took.Seconds())+1)
}

// checkCutOff checks that the flooder got no more than its due, and that the daemon was spared.
func (d *demo) checkCutOff(answered, due int) error {
	status, err := d.daemon.Status()
	if err != nil {
		return err
	}
	reached := status.Queries.UDP - 1 // the miss of the first step
	d.say("status", "dropped by the kernel: %d, seen by the daemon: %d", status.XDP.Limited, reached)
	switch {
	case answered == 0 || answered > due:
		return fmt.Errorf("the flooder's bucket allows 1 to %d answers", due)
	case status.XDP.Limited < uint64(waves*waveSize-due) || reached > 0:
		return errors.New("the kernel did not stop the flood")
	}
	return nil
}

func sendWaves(conn net.Conn) error {
	query, err := new(dns.Msg).SetQuestion(name, dns.TypeA).Pack()
	if err != nil {
		return err
	}
	pace := time.NewTicker(wavePace)
	defer pace.Stop()
	for range waves {
		for range waveSize {
			if _, err := conn.Write(query); err != nil {
				return err
			}
		}
		<-pace.C
	}
	return nil
}

// countReplies reads until the deadline of conn.
func countReplies(conn net.Conn) int {
	buf := make([]byte, dns.MinMsgSize)
	for count := 0; ; count++ {
		if _, err := conn.Read(buf); err != nil {
			return count
		}
	}
}
