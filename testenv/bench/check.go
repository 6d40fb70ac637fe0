package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// A checker compares a sample of replies with the zones. It is safe for concurrent use.
type checker struct {
	tree    *zone.Hierarchy
	checked atomic.Uint64
}

// check returns an error unless packet is the right reply to q.
func (c *checker) check(q question, packet []byte) error {
	var reply dns.Msg
	err := reply.Unpack(packet)
	if err == nil {
		err = c.compare(q, &reply)
	}
	if err != nil {
		return fmt.Errorf("wrong reply for %s %v: %w", q.name(), dns.Type(q.qtype()), err)
	}
	c.checked.Add(1)
	return nil
}

func (c *checker) compare(q question, reply *dns.Msg) error {
	want := c.tree.ZoneOf(q.name()).Answer(q.name(), q.qtype(), false)
	switch got, data := records(reply), records(want); {
	case !reply.Response || reply.Truncated || reply.Rcode != dns.RcodeSuccess:
		return fmt.Errorf("it is no whole answer:\n%v", reply)
	case !slices.Equal(reply.Question, want.Question):
		return fmt.Errorf("its question is %v", reply.Question)
	case !slices.Equal(got, data):
		return fmt.Errorf("it has %q, and the zone %q", got, data)
	case reply.AuthenticatedData != q.signed:
		return fmt.Errorf("AD is %v", reply.AuthenticatedData)
	case slices.ContainsFunc(reply.Answer, func(rr dns.RR) bool { return rr.Header().Ttl > recordTTL }):
		return fmt.Errorf("a TTL has grown: %v", reply.Answer)
	}
	return nil
}

// records returns the answer section without TTLs, letter case or order.
func records(m *dns.Msg) (texts []string) {
	for _, rr := range m.Answer {
		texts = append(texts, strings.ToLower(strings.Join(slices.Delete(strings.Fields(rr.String()), 1, 2), " ")))
	}
	slices.Sort(texts)
	return texts
}

// watch checks replies through a socket while the load runs, and some more after
// ctx has ended. It stays within the default rate limit.
func (c *checker) watch(ctx context.Context, host *testenv.Host, server netip.Addr, questions []question) error {
	const pause, afterwards = 25 * time.Millisecond, 50
	for ctx.Err() == nil {
		if err := c.askOne(host, server, questions); err != nil {
			return err
		}
		time.Sleep(pause)
	}
	before := c.checked.Load()
	for range afterwards {
		if err := c.askOne(host, server, questions); err != nil {
			return err
		}
	}
	if c.checked.Load() == before {
		return errors.New("the socket client got no reply")
	}
	return nil
}

// askOne puts up with a lost query, since the load may fill the server's queue.
func (c *checker) askOne(host *testenv.Host, server netip.Addr, questions []question) error {
	conn, err := host.Dial("udp", netip.AddrPortFrom(server, dnsPort))
	if err != nil {
		return err
	}
	defer conn.Close()
	q := questions[rand.IntN(len(questions))]
	if err := conn.SetDeadline(time.Now().Add(lostAfter)); err != nil {
		return err
	}
	reply, n := make([]byte, 1500), 0
	if _, err = conn.Write(q.pack()); err == nil {
		n, err = conn.Read(reply)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	} else if err != nil {
		return err
	}
	return c.check(q, reply[:n])
}
