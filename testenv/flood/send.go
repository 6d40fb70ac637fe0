package flood

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"math/rand/v2"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/testenv"
)

const sourcePoolSize = 1 << 20

var (
	target  = netip.AddrPortFrom(testenv.Edge4, 53)
	flooder = testenv.Clients4[1]
	// sourcePool is sourcePoolSize more addresses of the client host.
	sourcePool = net.IPNet{IP: net.IP{10, 64, 0, 0}, Mask: net.CIDRMask(12, 32)}
)

func routeSourcePool(n *testenv.Network) error {
	const loopback = 1
	return errors.Join(
		n.Client.Netlink.RouteAdd(&netlink.Route{Dst: &sourcePool, LinkIndex: loopback, Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL, Scope: unix.RT_SCOPE_HOST}),
		n.Edge.Netlink.RouteAdd(&netlink.Route{Dst: &sourcePool, Gw: flooder.AsSlice()}),
	)
}

func sourceAddr(n int) (addr [4]byte) {
	binary.BigEndian.PutUint32(addr[:], binary.BigEndian.Uint32(sourcePool.IP)+uint32(n%sourcePoolSize))
	return addr
}

// Pace yields 0, 1, 2 and so on, rate times a second, until ctx ends. Of the
// time that a busy machine loses, a tenth of a second is made up.
func Pace(ctx context.Context, rate int) iter.Seq[int] {
	const mostOwed = 100 * time.Millisecond
	return func(yield func(int) bool) {
		interval, due := time.Second/time.Duration(rate), time.Now()
		for n := 0; ctx.Err() == nil && yield(n); n++ {
			due = due.Add(interval)
			if early := time.Until(due); early > 0 {
				time.Sleep(max(early, time.Millisecond))
			} else if early < -mostOwed {
				due = time.Now().Add(-mostOwed)
			}
		}
	}
}

func query(name string, qtype uint16, do bool) []byte {
	packet, err := new(dns.Msg).SetQuestion(name, qtype).SetEdns0(1232, do).Pack()
	if err != nil {
		panic(err) // the names are our own
	}
	return packet
}

// datagrams has send write to a socket at the flood's rate. Nobody reads the replies.
func (t *floodRun) datagrams(ctx context.Context, from netip.Addr, send func(conn *net.UDPConn, n int) error) error {
	conn, err := t.network.Client.ListenUDP(netip.AddrPortFrom(from, 0))
	if err != nil {
		return err
	}
	defer conn.Close()
	for n := range Pace(ctx, t.Rate) {
		t.sent.Add(1)
		if err := send(conn, n); err != nil {
			return err
		}
	}
	return nil
}

func randomLabel() string { return strconv.FormatUint(rand.Uint64(), 36) + "." }

// randomNames asks for names that do not exist, half of them with DO.
func randomNames(zones ...string) func(context.Context, *floodRun) error {
	return func(ctx context.Context, t *floodRun) error {
		return t.datagrams(ctx, flooder, func(conn *net.UDPConn, n int) error {
			name := randomLabel() + zones[rand.IntN(len(zones))]
			_, err := conn.WriteToUDPAddrPort(query(name, dns.TypeA, n%2 == 0), target)
			return err
		})
	}
}

// manySources asks for a cached name, from another address each time.
func manySources(ctx context.Context, t *floodRun) error {
	packet := query(steadyName(0), dns.TypeA, false)
	return t.datagrams(ctx, netip.IPv4Unspecified(), func(conn *net.UDPConn, n int) error {
		_, _, err := conn.WriteMsgUDPAddrPort(packet, unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: sourceAddr(n)}), target)
		return err
	})
}

// maxHeld bounds the connections that the flooder has open.
const maxHeld = 2000

// slowConnections connects from so many addresses in turn. A third of the
// connections say nothing, a third drip a query, and a third never read.
func slowConnections(addresses int) func(context.Context, *floodRun) error {
	return func(ctx context.Context, t *floodRun) error {
		var holders sync.WaitGroup
		defer holders.Wait()
		room := make(chan struct{}, maxHeld)
		behaviours := []func(net.Conn){idle, drip, neverRead}
		return t.network.Client.Do(func() error {
			for n := range Pace(ctx, t.Rate) {
				from := sourceAddr(n % addresses)
				dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: from[:]}, Timeout: stubTimeout}
				if len(room) == maxHeld {
					continue
				}
				conn, err := dialer.Dial("tcp", target.String())
				if err != nil {
					continue // a refusal can be that quick
				}
				t.sent.Add(1)
				room <- struct{}{}
				holders.Go(func() {
					defer func() { <-room }()
					defer conn.Close()
					defer context.AfterFunc(ctx, func() { conn.Close() })()
					behaviours[n%len(behaviours)](conn)
				})
			}
			return nil
		})
	}
}

// Each behaviour lasts until either side closes the connection.

func idle(conn net.Conn) { _, _ = conn.Read(make([]byte, 1)) }

// drip announces the longest query that there can be, and sends it a byte at a time.
func drip(conn net.Conn) {
	for ; ; time.Sleep(100 * time.Millisecond) {
		if _, err := conn.Write([]byte{0xff}); err != nil {
			return
		}
	}
}

// neverRead asks for far more than the sockets' buffers hold.
func neverRead(conn net.Conn) {
	packet := query("huge.unsigned.example.", dns.TypeTXT, false)
	queries := bytes.Repeat(append(binary.BigEndian.AppendUint16(nil, uint16(len(packet))), packet...), 500)
	for ; ; time.Sleep(100 * time.Millisecond) {
		if _, err := conn.Write(queries); err != nil {
			return
		}
	}
}
