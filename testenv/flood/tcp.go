package flood

import (
	"bytes"
	"context"
	"encoding/binary"
	"net"
	"sync"
	"time"

	"github.com/miekg/dns"
)

// maxHeld bounds the connections that the flooder has open.
const maxHeld = 2000

// slowConnections connects from so many addresses in turn. A third of the
// connections say nothing, a third drip a query, and a third never read.
func slowConnections(addresses int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		var holders sync.WaitGroup
		defer holders.Wait()
		room := make(chan struct{}, maxHeld)
		habits := []func(net.Conn){idle, drip, neverRead}
		return t.network.Client.Do(func() error {
			for n := range Pace(ctx, t.Rate) {
				from := crowdMember(n % addresses)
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
					habits[n%len(habits)](conn)
				})
			}
			return nil
		})
	}
}

// Each habit lasts until either side closes the connection.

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
