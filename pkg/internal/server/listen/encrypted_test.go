package listen

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doh"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doq"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func TestEveryTransportAnswersAndPads(t *testing.T) {
	for name, way := range transports {
		t.Run(name, func(t *testing.T) {
			s := serveSecurely(t)
			ask := way.connect(s)
			for _, name := range []string{"hit.", "miss.", "240.size.", "240.size."} {
				reply, _ := ask.answered(t, queryFor(name))
				if got, want := reply.Answer[0].(*dns.TXT).Txt[0], way.transport.String()+" 127.0.0.1"; got != want || (reply.IsEdns0().Option != nil) != (way.transport == wire.QUIC) {
					t.Errorf("%s: got %q and options %v, want %q and padding over QUIC alone", name, got, reply.IsEdns0().Option, want)
				}
				if reply, size := ask.answered(t, queryFor(name, &dns.EDNS0_PADDING{})); size%wire.ReplyBlock != 0 || len(reply.IsEdns0().Option) != 1 {
					t.Errorf("%s: the padded reply has %d bytes", name, size)
				}
			}
			if stats := s.Stats(); stats.Queries != 8 || stats.Open != 1 {
				t.Errorf("want 8 queries on 1 connection: %+v", stats)
			}
		})
	}
}

func TestHTTPStatuses(t *testing.T) {
	query := queryFor("hit.")
	get := doh.Path + "?dns=" + base64.RawURLEncoding.EncodeToString(query)
	s := serveSecurely(t)
	for version := 1; version <= 3; version++ {
		client := s.httpClient(version)
		for name, tc := range map[string]struct {
			method, target, kind string
			body                 []byte
			status               int
		}{
			"GET":             {"GET", get, "", nil, 200},
			"more parameters": {"GET", strings.Replace(get, "?", "?ct&", 1) + "%3D&x=y", "", nil, 200},
			"POST":            {"POST", doh.Path, "Application/DNS-Message; x=y", query, 200},
			"no parameter":    {"GET", doh.Path, "", nil, 400},
			"not base64":      {"GET", get + "*", "", nil, 400},
			"not DNS":         {"POST", doh.Path, doh.ContentType, []byte("not a DNS message"), 400},
			"other path":      {"GET", "/", "", nil, 404},
			"other method":    {"PUT", doh.Path, doh.ContentType, query, 405},
			"too long":        {"POST", doh.Path, doh.ContentType, make([]byte, wire.MaxMessageLen+1), 413},
			"other type":      {"POST", doh.Path, "text/plain", query, 415},
			"dropped":         {"POST", doh.Path, doh.ContentType, queryFor("drop."), 503},
		} {
			got, err := s.request(client, tc.method, tc.target, tc.kind, tc.body)
			if err != nil || got.status != tc.status || got.version != version {
				t.Fatalf("HTTP/%d, %s: got %+v, %v; want status %d", version, name, got, err, tc.status)
			}
			want := map[int]map[string]string{
				200: {"Content-Type": doh.ContentType, "Cache-Control": "max-age=300"},
				405: {"Allow": "GET, POST"},
			}[tc.status]
			if want != nil && version < 3 {
				want["Alt-Svc"] = fmt.Sprintf(`h3=":%d"`, s.Addrs(wire.HTTPS)[0].Port())
			}
			for field, value := range want {
				if got.header.Get(field) != value {
					t.Errorf("HTTP/%d, %s: %s is %q, want %q", version, name, field, got.header.Get(field), value)
				}
			}
		}
	}
}

func TestFreshnessIsTheLeastTTL(t *testing.T) {
	for want, texts := range map[uint32][]string{
		0:  nil,
		20: {"a. 60 CNAME b.", "b. 20 A 192.0.2.1", "b. 30 A 192.0.2.2"},
		5:  {". 60 SOA a. b. 1 1 1 1 5"},
	} {
		reply := new(dns.Msg).SetQuestion("a.", dns.TypeA).SetEdns0(1232, false)
		reply.Compress = true
		for _, text := range texts {
			record, err := dns.NewRR(text)
			testenv.Check(t, err)
			reply.Answer = append(reply.Answer, record)
		}
		if got := wire.MaxAge(packed(reply)); got != want {
			t.Errorf("%v: %d, want %d", texts, got, want)
		}
	}
}

func TestStrangersGetNoHandshake(t *testing.T) {
	gate := admit.New(admit.Policy{})
	s := serveSecurely(t, func(o *EncryptedOptions) { o.Gate = gate })
	for _, transport := range []wire.Transport{wire.TLS, wire.HTTPS} {
		dial(t, wire.TCP, "127.0.0.1", s.addr(transport)).expectClosed()
	}
	eventually(t, "a QUIC packet is denied", func() bool {
		if _, err := s.dialQUIC(200 * time.Millisecond); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v, want silence", err)
		}
		denied, _ := gate.Stats()
		return denied > 2
	})
	gate.SetPolicy(everyone())
	transports["QUIC"].connect(s).answered(t, queryFor("hit."))
}

func TestConnectionLimitSpansTheTransports(t *testing.T) {
	s := serveSecurely(t, func(o *EncryptedOptions) { o.MaxConnections = 1 })
	busy := s.dialTLS(wire.TLS).send(string(queryFor("hold.")))
	reply := s.plain.nextHeld()
	for name, way := range transports {
		if _, err := way.connect(s)(queryFor("hit.")); err == nil {
			t.Errorf("%s was served past the limit", name)
		}
	}
	reply()
	busy.receive()
	s.awaitOpen(1)
	eventually(t, "the idle connection makes room", func() bool {
		time.Sleep(session.EvictAfter / 4)
		_, err := transports["QUIC"].connect(s)(queryFor("hit."))
		return err == nil
	})
	awaitHangUp(t, busy)
}

func TestSlowAndMalformedClientsAreCutOff(t *testing.T) {
	s := serveSecurely(t, func(o *EncryptedOptions) { o.Timeout = time.Second })
	const post = "POST /dns-query HTTP/1.1\r\nHost: x\r\n"
	raw := func(transport wire.Transport) *client { return dial(t, wire.TCP, "127.0.0.1", s.addr(transport)) }
	clients := map[*client]string{
		raw(wire.TLS): "", raw(wire.TLS): "\x16\x03\x01\x01", raw(wire.HTTPS): "GET / HTTP/1.1\r\n\r\n",
		s.dialTLS(wire.TLS): "\x00\x20half", s.dialTLS(wire.HTTPS): post, s.dialTLS(wire.HTTPS): post + "Content-Length: 40\r\n\r\nhalf",
		s.dialTLS(wire.HTTPS, "h2"): "PRI", s.dialTLS(wire.HTTPS, "h2"): strings.Repeat("junk", 10),
	}
	for c, text := range clients {
		_, _ = c.Write([]byte(text)) // on a busy machine, it may be too late already
	}
	for c := range clients {
		awaitHangUp(t, c)
	}
	pinging, err := s.dialQUIC(testTimeout)
	if err == nil {
		eventually(t, "PINGs don't hold a connection", func() bool { return pinging.Context().Err() != nil })
	}
	s.awaitOpen(0)
}

func TestDoQProtocolErrorsEndTheConnection(t *testing.T) {
	s := serveSecurely(t)
	good := tcp.AppendMessage(nil, queryFor("hit."))
	withID := tcp.AppendMessage(nil, queryFor("hit."))
	withID[tcp.PrefixLen] = 1
	for name, data := range map[string][]byte{
		"an ID": withID, "cut short": good[:20], "two queries": append(good, good...),
		"keepalive": tcp.AppendMessage(nil, queryFor("hit.", &dns.EDNS0_TCP_KEEPALIVE{Code: dns.EDNS0TCPKEEPALIVE})),
	} {
		_, err := overStream(s.connectQUIC(), data)
		if closed, ok := errors.AsType[*quic.ApplicationError](err); !ok || closed.ErrorCode != doq.ProtocolError {
			t.Errorf("%s: got %v, want a protocol error", name, err)
		}
	}
}

func TestUnfinishedQUICStreamsAreBounded(t *testing.T) {
	conn := serveSecurely(t).connectQUIC()
	for range session.MaxHeldBytes/wire.MaxMessageLen + 1 {
		stream, err := conn.OpenStream()
		testenv.Check(t, err)
		_, _ = stream.Write(make([]byte, wire.MaxMessageLen)) // the last may fail
	}
	eventually(t, "the connection is closed", func() bool { return conn.Context().Err() != nil })
	if cause := context.Cause(conn.Context()); !strings.Contains(cause.Error(), session.ErrTooMuchHeld.Error()) {
		t.Errorf("closed with %v", cause)
	}
}

func TestCancelledQUICStreamsAreBounded(t *testing.T) {
	s := serveSecurely(t)
	conn := s.connectQUIC()
	for sent := range session.MaxOutstanding {
		stream, err := conn.OpenStream()
		testenv.Check(t, err)
		_, err = stream.Write(tcp.AppendMessage(nil, queryFor("hold.")))
		testenv.Check(t, errors.Join(err, stream.Close()))
		eventually(t, "the query is held", func() bool { return len(s.plain.held) > sent })
		stream.CancelRead(doq.RequestCancelled)
	}
	briefly, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := conn.OpenStreamSync(briefly); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v, want to wait for a stream", err)
	}
	for range session.MaxOutstanding {
		s.plain.nextHeld()()
	}
	_, err := overStream(conn, tcp.AppendMessage(nil, queryFor("hit.")))
	testenv.Check(t, err)
}

func TestQUICAsksForProofOfAddressUnderLoad(t *testing.T) {
	s := serveSecurely(t)
	s.unverified.Store(doq.MaxUnverified)
	var verified atomic.Bool
	protocol := doq.DoQ
	protocol.Serve = func(c *doq.Conn, conn *quic.Conn) {
		verified.Store(c.AddrVerified)
		doq.DoQ.Serve(c, conn)
	}
	addr, err := s.bindQUIC(netip.MustParseAddrPort("127.0.0.1:0"), protocol)
	testenv.Check(t, err)
	s.addrs[wire.QUIC][0] = addr
	s.launches[len(s.launches)-1]()
	transports["QUIC"].connect(s).answered(t, queryFor("hit."))
	if !verified.Load() {
		t.Error("the client's address was taken on trust")
	}
}

func TestCertificateFollowsItsFiles(t *testing.T) {
	s := serveSecurely(t)
	renewed, err := testenv.NewCertificate(t.TempDir(), "dns.example")
	testenv.Check(t, err)
	shows := func(cert *testenv.Certificate) bool {
		conn, err := tls.Dial("tcp", s.addr(wire.TLS), cert.ClientConfig())
		return err == nil && conn.Close() == nil
	}
	testenv.Check(t, os.Rename(renewed.CertFile, s.files.CertFile))
	eventually(t, "the mismatch is logged", func() bool { return s.plain.timesLogged("the old certificate stays") == 1 })
	if err := s.Configure(EncryptedSettings{CertFile: "missing.pem", KeyFile: "missing.key", Timeout: time.Hour, MaxConnections: 1}); err == nil || !shows(s.files) {
		t.Errorf("want an error and the old certificate; got %v", err)
	}
	testenv.Check(t, os.Rename(renewed.KeyFile, s.files.KeyFile))
	eventually(t, "the new certificate is shown", func() bool { return shows(renewed) })
}

func TestTakenEncryptedPortIsNamedAndNothingStaysBound(t *testing.T) {
	s := serveSecurely(t)
	for want, edit := range map[string]func(*EncryptedOptions){
		"DNS over TLS: listen on " + s.addr(wire.TLS) + " (tcp)":    func(o *EncryptedOptions) { o.DoT = s.Addrs(wire.TLS) },
		"DNS over QUIC: listen on " + s.addr(wire.QUIC) + " (udp)":  func(o *EncryptedOptions) { o.DoQ = s.Addrs(wire.QUIC) },
		"DNS over HTTPS: listen on " + s.addr(wire.HTTPS) + " (tcp": func(o *EncryptedOptions) { o.DoH = s.Addrs(wire.HTTPS) },
	} {
		opts, _ := secureOptions(t)
		edit(&opts)
		before := openFiles(t)
		_, err := BindEncrypted(opts)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), fmt.Sprintf("(pid %d)", os.Getpid())) {
			t.Errorf("got %v, want %q and the holder", err, want)
		}
		if after := openFiles(t); after > before {
			t.Errorf("%d files were left open", after-before)
		}
	}
}

func TestCloseDoesNotWaitForResolutions(t *testing.T) {
	s := serveSecurely(t)
	replies := make(chan []byte)
	for _, way := range transports {
		ask := way.connect(s)
		go func() {
			reply, _ := ask(queryFor("hold."))
			replies <- reply
		}()
	}
	eventually(t, "all are held", func() bool { return len(s.plain.held) == len(transports) })
	testenv.Check(t, s.Close())
	for range transports {
		if reply := <-replies; len(reply) > 0 {
			t.Errorf("got the reply %q", reply)
		}
		s.plain.nextHeld()()
	}
}
