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
	status, err := d.status()
	if err != nil {
		return err
	}
	reached := status.Queries.UDP - 1 // the miss of the first scene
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
