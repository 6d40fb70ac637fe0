package listen

import (
	"bytes"
	"crypto/tls"
	"net"
	"net/http"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doh"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// An echo is a Handler that costs nothing.
type echo struct{ scriptedHandler }

func (echo) Answer(dst, packet []byte, _ wire.Client, _ wire.Time) ([]byte, Outcome) {
	return append(dst, packet...), Replied
}

// BenchmarkHits reports the processor time of a query, the client's included,
// with net/http's HTTP/2 server for comparison.
func BenchmarkHits(b *testing.B) {
	const pipelined = 50
	opts, files := secureOptions(b)
	e, err := BindEncrypted(opts)
	testenv.Check(b, err)
	defer e.Close()
	e.Serve(echo{})
	query := queryFor("www.example.")
	connect := func(b *testing.B, addr, protocol string) net.Conn {
		config := files.ClientConfig()
		config.NextProtos = []string{protocol}
		conn, err := tls.Dial("tcp", addr, config)
		testenv.Check(b, err)
		b.Cleanup(func() { conn.Close() })
		return conn
	}
	b.Run("DoT", func(b *testing.B) {
		conn, batch, reply := connect(b, e.Addrs(wire.TLS)[0].String(), "dot"), bytes.Repeat(tcp.AppendMessage(nil, query), pipelined), []byte{}
		measure(b, pipelined, func() {
			_, err := conn.Write(batch)
			for i := 0; i < pipelined && err == nil; i++ {
				reply, err = tcp.ReadMessage(conn, reply)
			}
			testenv.Check(b, err)
		})
	})
	for name, addr := range map[string]string{"DoH": e.Addrs(wire.HTTPS)[0].String(), "DoH by net-http": serveByNetHTTP(b, e)} {
		b.Run(name, func(b *testing.B) {
			c := newH2Client(b, connect(b, addr, "h2"))
			_ = c.WriteSettingsAck()
			measure(b, pipelined, func() {
				_ = c.WriteWindowUpdate(0, uint32(pipelined*len(query)))
				for range pipelined {
					c.post(query)
				}
				for range pipelined {
					c.expect("end")
				}
			})
		})
	}
}

func serveByNetHTTP(b *testing.B, e *Encrypted) (addr string) {
	listener, err := tls.Listen("tcp", "127.0.0.1:0", e.cert.config(http2.NextProtoTLS))
	testenv.Check(b, err)
	client := unconnected(e.service)
	server := &http.Server{Handler: doh.Handler{Session: &client.Session}}
	b.Cleanup(func() { server.Close() })
	go func() { _ = server.Serve(listener) }()
	return listener.Addr().String()
}

func measure(b *testing.B, queries int, round func()) {
	used := func() int64 {
		var usage unix.Rusage
		testenv.Check(b, unix.Getrusage(unix.RUSAGE_SELF, &usage))
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	b.ReportAllocs()
	before := used()
	for b.Loop() {
		round()
	}
	b.ReportMetric(float64(used()-before)/float64(b.N*queries), "cpu-ns/query")
}
