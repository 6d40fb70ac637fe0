package flood

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// lastReplyWait is how long replies are read after a nameStream's last query.
const lastReplyWait = 3 * time.Second

// A nameStream is one client's new names in a healthy zone. None is asked twice.
type nameStream struct {
	from   netip.Addr
	rate   int
	zone   string
	labels int           // random ones in each name: QNAME minimisation spends a round trip on each
	sent   *atomic.Int64 // if set, counts the queries as they go
}

// Counts splits a nameStream's names by their reply. The rest got no reply.
type Counts struct {
	Asked, Resolved int
	Failed          int // with SERVFAIL
	Wrong           int
	Cause           string // of the last SERVFAIL
}

// Share returns the part of the names that resolved, and 0 if none was asked.
func (t Counts) Share() float64 { return float64(t.Resolved) / float64(max(t.Asked, 1)) }

// addressOf gives each name an address of its own, so that an answer to another name shows.
func addressOf(name string) net.IP {
	return binary.BigEndian.AppendUint32(nil, 198<<24|19<<16|crc32.ChecksumIEEE([]byte(name))&0xffff)
}

// ownAddresses puts [addressOf] in place of a wildcard's address.
func ownAddresses(x *zone.Exchange) {
	if x.Type == dns.TypeA && len(x.Reply.Answer) == 1 && !strings.HasPrefix(x.Name, "ns.") {
		x.Reply.Answer = []dns.RR{&dns.A{Hdr: *x.Reply.Answer[0].Header(), A: addressOf(x.Name)}}
	}
}

func (t *Counts) count(packet []byte) {
	var reply dns.Msg
	switch err := reply.Unpack(packet); {
	case err == nil && reply.Rcode == dns.RcodeServerFailure:
		t.Failed++
		if cause := testenv.ExtendedError(&reply); cause != nil {
			t.Cause = cause.ExtraText
		}
	case err == nil && hasOwnAddress(&reply):
		t.Resolved++
	default:
		t.Wrong++
	}
}

func hasOwnAddress(reply *dns.Msg) bool {
	if reply.Rcode != dns.RcodeSuccess || len(reply.Question) != 1 || len(reply.Answer) != 1 {
		return false
	}
	name := reply.Question[0].Name
	a, ok := reply.Answer[0].(*dns.A)
	return ok && a.Hdr.Name == name && a.A.Equal(addressOf(name))
}

// askNewNames sends s until ctx ends, and waits for the last replies.
func (t *floodRun) askNewNames(ctx context.Context, s nameStream, counts *Counts) error {
	conn, err := t.network.Client.ListenUDP(netip.AddrPortFrom(s.from, 0))
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetReadBuffer(zone.ReadBuffer); err != nil {
		return err
	}
	var replies atomic.Int64
	var reader errgroup.Group
	reader.Go(func() error {
		for packet := make([]byte, dns.DefaultMsgSize); ; replies.Add(1) {
			n, err := conn.Read(packet)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				return nil
			} else if err != nil {
				return err
			}
			counts.count(packet[:n])
		}
	})
	for range Pace(ctx, s.rate) {
		name := s.zone
		for range s.labels {
			name = randomLabel() + name
		}
		if _, err = conn.WriteToUDPAddrPort(query(name, dns.TypeA, false), target); err != nil {
			break
		}
		if counts.Asked++; s.sent != nil {
			s.sent.Add(1)
		}
	}
	for end := time.Now().Add(lastReplyWait); replies.Load() < int64(counts.Asked) && time.Now().Before(end); {
		time.Sleep(10 * time.Millisecond)
	}
	return errors.Join(err, conn.SetReadDeadline(time.Now()), reader.Wait())
}
