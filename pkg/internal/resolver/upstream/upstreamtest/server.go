// Package upstreamtest runs scripted servers on loopback, for tests of the code
// that asks them. A script controls each byte and each connection.
package upstreamtest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

// A Query is a message that a Server received.
type Query struct {
	*dns.Msg
	From    netip.AddrPort
	Stream  bool // it came over a connection
	Resumed bool // in a resumed TLS session
	Send    func(packet []byte)
	HangUp  func() // closes the connection, if there is one
}

// Answer returns a reply with the given A record.
func (q Query) Answer(addr string) *dns.Msg {
	reply := q.Empty(dns.RcodeSuccess)
	header := dns.RR_Header{Name: q.Question[0].Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: 60}
	reply.Answer = []dns.RR{&dns.A{Hdr: header, A: net.ParseIP(addr)}}
	return reply
}

// Empty returns a reply without data. It has an OPT record if the query had one.
func (q Query) Empty(rcode int) *dns.Msg {
	reply := new(dns.Msg).SetRcode(q.Msg, rcode)
	if q.IsEdns0() != nil {
		reply.SetEdns0(dns.DefaultMsgSize, true)
	}
	return reply
}

// Reply sends a message.
func (q Query) Reply(reply *dns.Msg) { q.Send(Pack(reply)) }

// Pack encodes a message that the test knows to be sound.
func Pack(msg *dns.Msg) []byte {
	packet, err := msg.Pack()
	if err != nil {
		panic(err)
	}
	return packet
}

// Answering returns a script that answers every query with an A record.
func Answering(addr string) func(Query) { return func(q Query) { q.Reply(q.Answer(addr)) } }

// Silent is a script that never replies.
func Silent(Query) {}

// A Server runs its script for each query, in a goroutine of its own, until the test ends.
type Server struct {
	Addr netip.AddrPort

	mu      sync.Mutex
	script  func(Query)
	queries []Query
	conns   int
	open    int
}

// Start serves UDP and TCP on 127.0.0.1.
func Start(tb testing.TB, script func(Query)) *Server { return StartOn(tb, "127.0.0.1", script) }

// StartOn serves UDP and TCP on a free port of host.
func StartOn(tb testing.TB, host string, script func(Query)) *Server {
	tb.Helper()
	for tries := 1; ; tries++ {
		s, listener := listen(tb, host, script)
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(s.Addr))
		if err == nil {
			tb.Cleanup(func() { conn.Close() })
			go s.accept(listener)
			go s.serveUDP(conn)
			return s
		}
		if tries == 20 {
			tb.Fatal(err)
		}
	}
}

// StartTLS serves DNS over TLS on 127.0.0.1.
func StartTLS(tb testing.TB, cert Certificate, script func(Query)) *Server {
	tb.Helper()
	s, listener := listen(tb, "127.0.0.1", script)
	go s.accept(tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{cert.pair}}))
	return s
}

func listen(tb testing.TB, host string, script func(Query)) (*Server, net.Listener) {
	tb.Helper()
	listener, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	testenv.Check(tb, err)
	tb.Cleanup(func() { listener.Close() })
	return &Server{Addr: netip.MustParseAddrPort(listener.Addr().String()), script: script}, listener
}

// ClosedPort returns an address that refuses datagrams, and that no other test can take meanwhile.
func ClosedPort(tb testing.TB) netip.AddrPort {
	tb.Helper()
	conn, err := net.Dial("udp", Start(tb, Silent).Addr.String()) // it hears from that peer alone
	testenv.Check(tb, err)
	tb.Cleanup(func() { conn.Close() })
	return netip.MustParseAddrPort(conn.LocalAddr().String())
}

func (s *Server) serveUDP(conn *net.UDPConn) {
	buf := make([]byte, dns.MaxMsgSize)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		send := func(packet []byte) { _, _ = conn.WriteToUDPAddrPort(packet, from) }
		s.handle(buf[:n], Query{From: from, Send: send, HangUp: func() {}})
	}
}

func (s *Server) accept(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		s.locked(func() { s.conns, s.open = s.conns+1, s.open+1 })
		go s.serveStream(conn)
	}
}

func (s *Server) serveStream(conn net.Conn) {
	defer s.locked(func() { s.open-- })
	defer conn.Close()
	q := Query{From: netip.MustParseAddrPort(conn.RemoteAddr().String()), Stream: true, HangUp: func() { conn.Close() }}
	q.Send = func(packet []byte) {
		_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(packet))), packet...))
	}
	for {
		var length uint16
		if binary.Read(conn, binary.BigEndian, &length) != nil {
			return
		}
		packet, _ := io.ReadAll(io.LimitReader(conn, int64(length)))
		if secure, ok := conn.(*tls.Conn); ok {
			q.Resumed = secure.ConnectionState().DidResume
		}
		s.handle(packet, q)
	}
}

func (s *Server) handle(packet []byte, q Query) {
	if q.Msg = new(dns.Msg); q.Unpack(packet) == nil {
		s.locked(func() {
			s.queries = append(s.queries, q)
			go s.script(q)
		})
	}
}

func (s *Server) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

// Become changes the script.
func (s *Server) Become(script func(Query)) { s.locked(func() { s.script = script }) }

// Queries returns the queries so far.
func (s *Server) Queries() (queries []Query) {
	s.locked(func() { queries = slices.Clone(s.queries) })
	return queries
}

// Connections counts the connections so far, and those of them that are open.
func (s *Server) Connections() (all, open int) {
	s.locked(func() { all, open = s.conns, s.open })
	return all, open
}

// A Certificate is self-signed, and so its own authority.
type Certificate struct {
	PEM  []byte
	pair tls.Certificate
}

// NewCertificate makes a certificate for a host name or an address.
func NewCertificate(tb testing.TB, host string) Certificate {
	tb.Helper()
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
	template.Subject.CommonName = host
	if ip := net.ParseIP(host); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{host}
	}
	public, private, err := ed25519.GenerateKey(nil)
	testenv.Check(tb, err)
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	testenv.Check(tb, err)
	return Certificate{
		PEM:  pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		pair: tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private},
	}
}
