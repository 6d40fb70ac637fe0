package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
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
	conn, err := host.Dial("udp", netip.AddrPortFrom(server, dnsPort))
	if err != nil {
		return err
	}
	defer conn.Close()
	var during uint64
	for id, left := uint16(1), afterwards; left > 0; id++ {
		if err := c.ask(conn, id, questions[rand.IntN(len(questions))]); err != nil {
			return err
		}
		if ctx.Err() != nil {
			left--
			continue
		}
		during = c.checked.Load()
		time.Sleep(pause)
	}
	if c.checked.Load() == during {
		return errors.New("the socket client got no reply after the load")
	}
	return nil
}

// ask puts up with a lost query, since the load may fill the server's queue.
func (c *checker) ask(conn net.Conn, id uint16, q question) error {
	query := q.pack()
	binary.BigEndian.PutUint16(query, id)
	if err := conn.SetDeadline(time.Now().Add(time.Second)); err != nil {
		return err
	}
	if _, err := conn.Write(query); err != nil {
		return err
	}
	for reply := make([]byte, 1500); ; {
		switch n, err := conn.Read(reply); {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return nil
		case err != nil:
			return err
		case binary.BigEndian.Uint16(reply) == id: // and is no late reply to an earlier query
			return c.check(q, reply[:n])
		}
	}
}
