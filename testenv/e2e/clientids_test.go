package e2e

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"testing"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestClientIDs(t *testing.T) {
	need.Program(t, "kdig", "knot-dnsutils")
	need.Program(t, "curl", "curl")
	a := newFixture(t, twoViews, testenv.Config{"tls": testenv.Config{"server_name": "Edge.test"}})
	cert := a.startEncrypted(t)
	for _, option := range []string{"+tls", "+https"} {
		for name, want := range map[string]string{
			"tablet.edge.test": "192.0.2.2", "other.edge.test": "192.0.2.1", "edge.test": "192.0.2.1", "tabletedge.test": "192.0.2.1",
		} {
			out, err := a.Client.Run("kdig", "@"+testenv.Edge4.String(), "who.lan", option, "+tls-sni="+name, "+timeout=30")
			testenv.Check(t, err)
			wantWords(t, out, want)
		}
	}
	url, route := "https://tablet.edge.test/dns-query", fmt.Sprint("tablet.edge.test:443:", testenv.Edge4)
	for _, version := range []string{"--http1.1", "--http2"} {
		wantWords(t, a.curl(t, adult, url, version, "-k", "--resolve", route), inKids, "private")
		wantWords(t, a.curl(t, adult, url+"/other", version, "-k", "--resolve", route), inDefault)
	}

	a.wantIDsOverQUIC(t)

	// Each handshake resumes the one before, under another name.
	sessions, resumed := &oneSession{}, 0
	as := func(name string) testenv.QueryOption {
		return func(q *testenv.Query) {
			testenv.TLS(cert)(q)
			q.TLS = &tls.Config{ServerName: name, InsecureSkipVerify: true, ClientSessionCache: sessions, VerifyConnection: func(s tls.ConnectionState) error {
				if s.DidResume {
					resumed++
				}
				return nil
			}}
		}
	}
	a.want(t, whoAmI, inKids, as("TABLET.edge.test"))
	a.want(t, whoAmI, inDefault, as("edge.test"))
	a.want(t, whoAmI, inKids, as("tablet.edge.test"))
	if resumed != 2 {
		t.Errorf("%d sessions were resumed, want 2", resumed)
	}
	wantWords(t, a.want(t, whoAmI, "REFUSED", as("a.tablet.edge.test")).String(), "client ID")
	a.wantSilence(t, whoAmI, as("tablet.edge.test"), testenv.From(testenv.Denied4))
}

// wantIDsOverQUIC does without kdig 3.2, which crashes when it sends a server name over QUIC.
func (a fixture) wantIDsOverQUIC(t *testing.T) {
	t.Helper()
	dial := func(port uint16, protocol, name string) *quic.Conn {
		socket, err := a.Client.ListenUDP(netip.AddrPortFrom(adult, 0))
		testenv.Check(t, err)
		t.Cleanup(func() { socket.Close() })
		conn, err := quic.Dial(t.Context(), socket, net.UDPAddrFromAddrPort(netip.AddrPortFrom(testenv.Edge4, port)),
			&tls.Config{ServerName: name, NextProtos: []string{protocol}, InsecureSkipVerify: true}, nil)
		testenv.Check(t, err)
		return conn
	}
	want := func(from io.Reader, prefixLen int, answer string) {
		packet, err := io.ReadAll(from)
		testenv.Check(t, err)
		var reply dns.Msg
		testenv.Check(t, reply.Unpack(packet[prefixLen:]))
		wantWords(t, summary(&reply), answer)
	}
	query, err := (&dns.Msg{Question: []dns.Question{{Name: "who.lan.", Qtype: dns.TypeA, Qclass: dns.ClassINET}}}).Pack()
	testenv.Check(t, err)
	stream, err := dial(853, "doq", "tablet.edge.test").OpenStream()
	testenv.Check(t, err)
	_, err = stream.Write(append([]byte{0, byte(len(query))}, query...))
	testenv.Check(t, errors.Join(err, stream.Close()))
	want(stream, 2, inKids)

	client := http.Client{Transport: new(http3.Transport).NewClientConn(dial(443, "h3", "tablet.edge.test"))}
	for path, answer := range map[string]string{"": inKids, "/other": inDefault} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "https://tablet.edge.test/dns-query"+path, bytes.NewReader(query))
		testenv.Check(t, err)
		request.Header.Set("Content-Type", "application/dns-message")
		response, err := client.Do(request)
		testenv.Check(t, err)
		want(response.Body, 0, answer)
		testenv.Check(t, response.Body.Close())
	}
}

// oneSession offers the last session to any server name.
type oneSession struct{ last *tls.ClientSessionState }

func (s *oneSession) Get(string) (*tls.ClientSessionState, bool)  { return s.last, s.last != nil }
func (s *oneSession) Put(_ string, state *tls.ClientSessionState) { s.last = state }

func TestDeniedClientsAreRefused(t *testing.T) {
	need.Program(t, "kdig", "knot-dnsutils")
	const connections = 2
	a := newFixture(t, twoViews, refuseDenied, testenv.XDP("generic"), testenv.Config{"tcp_fork_limit": connections})
	a.startEncrypted(t)
	options := []string{"+notcp", "+tcp", "+tls", "+https", "+quic"}
	for _, option := range options {
		out, err := a.Client.Run("kdig", "@"+testenv.Edge4.String(), "-b", testenv.Denied4.String(), "who.lan", option, "+edns", "+timeout=30")
		testenv.Check(t, err)
		wantWords(t, out, "status: REFUSED", "EDE: 18", "Received 42 B")
	}
	if denied := a.status(t).Queries.Denied; denied != uint64(len(options)) {
		t.Errorf("%d denied, want %d", denied, len(options))
	}
	for range connections {
		conn, err := a.Client.DialFrom("tcp", testenv.Denied4, netip.AddrPortFrom(testenv.Edge4, 53))
		testenv.Check(t, err)
		t.Cleanup(func() { conn.Close() })
		held := dns.Conn{Conn: conn}
		testenv.Check(t, held.WriteMsg(new(dns.Msg).SetQuestion("who.lan.", dns.TypeA)))
		_, err = held.ReadMsg()
		testenv.Check(t, err)
	}
	a.want(t, whoAmI, inDefault, testenv.TCP)
}
