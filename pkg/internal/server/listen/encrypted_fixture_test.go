package listen

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doh"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doq"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// A txtHandler is a Handler for real messages. It answers with a TXT record that
// names the client; "N.size." adds N more, and "miss." and "hold." need Resolve.
type txtHandler struct{ scriptedHandler }

func (txtHandler) Answer(dst, packet []byte, from wire.Client, _ wire.Time) ([]byte, Outcome) {
	var query dns.Msg
	if query.Unpack(packet) != nil || len(query.Question) != 1 {
		return nil, Ignored
	}
	if name := query.Question[0].Name; name == "miss." || name == "hold." || name == "drop." {
		return nil, Pending
	}
	return append(dst, txtReply(&query, from)...), Replied
}

func (o txtHandler) Resolve(packet []byte, from wire.Client, respond func([]byte)) {
	var query dns.Msg
	_ = query.Unpack(packet) // Answer has seen it
	send := func() { respond(txtReply(&query, from)) }
	switch query.Question[0].Name {
	case "hold.":
		o.held <- send
	case "drop.":
		respond(nil)
	default:
		go send()
	}
}

func txtReply(query *dns.Msg, from wire.Client) []byte {
	reply := new(dns.Msg).SetReply(query)
	header := dns.RR_Header{Name: ".", Rrtype: dns.TypeTXT, Class: dns.ClassINET, Ttl: 300}
	reply.Answer = []dns.RR{&dns.TXT{Hdr: header, Txt: []string{fmt.Sprint(from.Transport, " ", from.Addr.Addr())}}}
	more, _ := strconv.Atoi(strings.TrimSuffix(query.Question[0].Name, ".size."))
	for range more {
		reply.Answer = append(reply.Answer, &dns.TXT{Hdr: header, Txt: []string{strings.Repeat("x", 250)}})
	}
	if query.IsEdns0() != nil {
		reply.SetEdns0(1232, false)
	}
	return packed(reply)
}

func packed(msg *dns.Msg) []byte {
	packet, err := msg.Pack()
	if err != nil {
		panic(err)
	}
	return packet
}

func queryFor(name string, options ...dns.EDNS0) []byte {
	query := new(dns.Msg).SetQuestion(name, dns.TypeTXT).SetEdns0(1232, false)
	query.Id, query.IsEdns0().Option = 0, options
	return packed(query)
}

// An encryptedFixture is an Encrypted with a txtHandler. Its fixture has the log and the held queries.
type encryptedFixture struct {
	*Encrypted
	*testing.T
	plain *fixture
	files *testenv.Certificate
}

func secureOptions(tb testing.TB) (EncryptedOptions, *testenv.Certificate) {
	files, err := testenv.NewCertificate(tb.TempDir(), "dns.example", "127.0.0.1")
	testenv.Check(tb, err)
	free := addrs("127.0.0.1:0")
	return EncryptedOptions{
		EncryptedSettings: EncryptedSettings{CertFile: files.CertFile, KeyFile: files.KeyFile, Timeout: time.Hour, MaxConnections: 64},
		DoT:               free, DoH: free, DoQ: free, Gate: admit.New(everyone()),
	}, files
}

func serveSecurely(t *testing.T, edits ...func(*EncryptedOptions)) encryptedFixture {
	t.Helper()
	notes := &fixture{t: t, scriptedHandler: scriptedHandler{make(chan func(), 5000)}}
	opts, files := secureOptions(t)
	opts.Logger = slog.New(slog.NewTextHandler(notes, nil))
	for _, edit := range edits {
		edit(&opts)
	}
	e, err := BindEncrypted(opts)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, e.Close()) })
	e.Serve(txtHandler{notes.scriptedHandler})
	return encryptedFixture{e, t, notes, files}
}

func (s encryptedFixture) addr(transport wire.Transport) string {
	return s.Addrs(transport)[0].String()
}

func (s encryptedFixture) trust(protocols ...string) *tls.Config {
	config := s.files.ClientConfig()
	config.NextProtos = protocols
	return config
}

func (s encryptedFixture) awaitOpen(count int) {
	s.Helper()
	eventually(s.T, fmt.Sprint(count, " connections are open"), func() bool { return s.Stats().Open == count })
}

func (s encryptedFixture) dialTLS(transport wire.Transport, protocols ...string) *client {
	s.Helper()
	c := dial(s.T, wire.TCP, "127.0.0.1", s.addr(transport))
	c.Conn = tls.Client(c.Conn, s.trust(protocols...))
	return c
}

func (s encryptedFixture) dialQUIC(within time.Duration) (*quic.Conn, error) {
	ctx, cancel := context.WithTimeout(s.Context(), within)
	defer cancel()
	conn, err := quic.DialAddr(ctx, s.addr(wire.QUIC), s.trust("doq"), &quic.Config{KeepAlivePeriod: 20 * time.Millisecond})
	if err == nil {
		s.Cleanup(func() { _ = conn.CloseWithError(doq.NoError, "") })
	}
	return conn, err
}

func (s encryptedFixture) connectQUIC() *quic.Conn {
	s.Helper()
	conn, err := s.dialQUIC(testTimeout)
	testenv.Check(s.T, err)
	return conn
}

func overStream(conn *quic.Conn, data []byte) ([]byte, error) {
	stream, err := conn.OpenStreamSync(conn.Context())
	if err != nil {
		return nil, err
	}
	_, err = stream.Write(data)
	if err := errors.Join(err, stream.Close()); err != nil {
		return nil, err
	}
	return tcp.ReadMessage(stream, nil)
}

func (s encryptedFixture) httpClient(version int) *http.Client {
	if version == 3 {
		transport := &http3.Transport{TLSClientConfig: s.trust()}
		s.Cleanup(func() { transport.Close() })
		return &http.Client{Transport: transport, Timeout: testTimeout}
	}
	transport := &http.Transport{TLSClientConfig: s.trust(), ForceAttemptHTTP2: version == 2, MaxConnsPerHost: 1}
	s.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: testTimeout}
}

type httpReply struct {
	status, version int
	header          http.Header
	body            []byte
}

func (s encryptedFixture) request(client *http.Client, method, target, contentType string, body []byte) (httpReply, error) {
	req, err := http.NewRequestWithContext(s.Context(), method, "https://"+s.addr(wire.HTTPS)+target, bytes.NewReader(body))
	if err != nil {
		return httpReply{}, err
	}
	req.Header.Set("Content-Type", contentType)
	resp, err := client.Do(req)
	if err != nil {
		return httpReply{}, err
	}
	defer resp.Body.Close()
	body, err = io.ReadAll(resp.Body)
	return httpReply{resp.StatusCode, resp.ProtoMajor, resp.Header, body}, err
}

// An asker sends a query over its one connection.
type asker func(query []byte) (reply []byte, err error)

var transports = map[string]struct {
	transport wire.Transport
	connect   func(encryptedFixture) asker
}{
	"TLS": {wire.TLS, func(s encryptedFixture) asker {
		c := s.dialTLS(wire.TLS, "dot")
		return func(query []byte) ([]byte, error) {
			if _, err := c.Write(tcp.AppendMessage(nil, query)); err != nil {
				return nil, err
			}
			return tcp.ReadMessage(c, nil)
		}
	}},
	"QUIC": {wire.QUIC, func(s encryptedFixture) asker {
		conn, err := s.dialQUIC(testTimeout)
		return func(query []byte) ([]byte, error) {
			if err != nil {
				return nil, err
			}
			return overStream(conn, tcp.AppendMessage(nil, query))
		}
	}},
	"HTTP1": {wire.HTTPS, overHTTP(1)},
	"HTTP2": {wire.HTTPS, overHTTP(2)},
	"HTTP3": {wire.HTTPS, overHTTP(3)},
}

func overHTTP(version int) func(encryptedFixture) asker {
	return func(s encryptedFixture) asker {
		client := s.httpClient(version)
		return func(query []byte) ([]byte, error) {
			reply, err := s.request(client, http.MethodPost, doh.Path, doh.ContentType, query)
			return reply.body, err
		}
	}
}

// answered returns the reply and its size.
func (ask asker) answered(t *testing.T, query []byte) (*dns.Msg, int) {
	t.Helper()
	packet, err := ask(query)
	testenv.Check(t, err)
	reply := new(dns.Msg)
	testenv.Check(t, reply.Unpack(packet))
	if len(reply.Answer) == 0 {
		t.Fatalf("no answer in %v", reply)
	}
	return reply, len(packet)
}

func awaitHangUp(t *testing.T, conn net.Conn) {
	t.Helper()
	_, err := io.Copy(io.Discard, conn)
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		t.Fatal("the connection is still open")
	}
}
