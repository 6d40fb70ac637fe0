package upstream

import (
	"context"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/trace"
	mock "github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

type starter func(*testing.T, func(mock.Query)) (*mock.Server, Server)

func startHTTPS(t *testing.T, script func(mock.Query)) (*mock.Server, Server) {
	cert, config := trusted(t)
	peer := mock.StartHTTPS(t, cert, script, http.HandlerFunc(misbehave))
	return peer, Server{Addr: peer.Addr, TLS: config, URL: "https://dns.example/dns-query"}
}

func startQUIC(t *testing.T, script func(mock.Query)) (*mock.Server, Server) {
	cert, config := trusted(t)
	peer := mock.StartQUIC(t, cert, script)
	return peer, Server{Addr: peer.Addr, TLS: config, QUIC: true}
}

func eachMultiplexer(t *testing.T, test func(*testing.T, starter)) {
	for name, start := range map[string]starter{"HTTPS": startHTTPS, "QUIC": startQUIC} {
		t.Run(name, func(t *testing.T) { test(t, start) })
	}
}

func TestEncryptedQueriesArePaddedTracedAndMeasured(t *testing.T) {
	for name, start := range map[string]starter{"TLS": startTLS, "HTTPS": startHTTPS, "QUIC": startQUIC} {
		peer, server := start(t, mock.Answering(genuine))
		source := netip.MustParseAddr("127.0.0.7")
		c := newClient(t, Options{IPv4: true, Sources: []netip.Addr{source}, Timeout: both.Timeout})
		ctx, steps := trace.Start(t.Context())
		_, err := Ask(ctx, c, server, fullWait)
		testenv.Check(t, err)
		q := peer.Queries()[0]
		if q.Len() != 128 || q.IsEdns0().Option[0].Option() != dns.EDNS0PADDING || q.From.Addr() != source || server.multiplexed() && q.Id != 0 {
			t.Errorf("%s: %d bytes from %s: %v", name, q.Len(), q.From, q.Msg)
		}
		if step := steps.Steps()[0].Text; !strings.Contains(step, " over "+name+": ") || c.HealthOf(server).RTT == 0 {
			t.Errorf("%s: traced %q, with health %+v", name, step, c.HealthOf(server))
		}
	}
}

func TestClosedMultiplexerIsReplacedWithoutBlame(t *testing.T) {
	eachMultiplexer(t, func(t *testing.T, start starter) {
		peer, server := start(t, mock.Answering(genuine))
		c := newClient(t, both)
		neverOverdue(c, server)
		wantAnswer(t, c, server, fullWait)
		peer.Queries()[0].HangUp()
		wantAnswer(t, c, server, fullWait)

		peer.Become(func(q mock.Query) { // now with a query under way
			peer.Become(mock.Answering(genuine))
			q.HangUp()
		})
		wantAnswer(t, c, server, fullWait)
		wantConnections(t, peer, 3)
		if r := c.stateOf(server).get(time.Now()); !r.lastFailure.IsZero() {
			t.Error("the server was blamed")
		}
	})
}

func TestAbandonedQueryLeavesTheConnection(t *testing.T) {
	eachMultiplexer(t, func(t *testing.T, start starter) {
		ctx, cancel := context.WithCancel(t.Context())
		peer, server := start(t, func(mock.Query) { cancel() })
		c := newClient(t, both)
		neverOverdue(c, server)
		if _, err := Ask(ctx, c, server, fullWait); !isLocalError(err) {
			t.Fatalf("got %v, want a cancellation", err)
		}
		peer.Become(mock.Answering(genuine))
		wantAnswer(t, c, server, fullWait)
		wantConnections(t, peer, 1)
	})
}

func TestMultiplexerFailuresAreNamedAndBlamed(t *testing.T) {
	eachMultiplexer(t, func(t *testing.T, start starter) {
		for text, script := range map[string]func(mock.Query){
			"closed the connection": func(q mock.Query) { q.HangUp() },
			"not the reply": func(q mock.Query) {
				q.Question[0].Name = "other.example."
				q.Reply(q.Answer(forged))
			},
			"not other.example": nil,
		} {
			_, server := start(t, script)
			if script == nil {
				server.TLS.ServerName = "other.example"
			}
			c := newClient(t, both)
			wantError(t, c, server, fullWait, wire.EDENetworkError, text)
			if state := c.HealthOf(server).State; state != Failing {
				t.Errorf("%s: the server is %v", text, state)
			}
		}
		_, server := start(t, mock.Silent)
		wantError(t, newClient(t, both), server, brief, wire.EDENoReachableAuthority, "no reply")
	})
}

func TestClosedQUICPortFailsAtOnceAndSparesTLS(t *testing.T) {
	_, config := trusted(t)
	c, server := newClient(t, both), Server{Addr: mock.ClosedPort(t), TLS: config, QUIC: true}
	wantError(t, c, server, fullWait, wire.EDENetworkError, "connection refused")
	wantState(t, c, server.Addr, Healthy)
}

func misbehave(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/moved":
		http.Redirect(w, r, "/dns-query", http.StatusTemporaryRedirect)
	case "/page":
		_, _ = w.Write([]byte("<html>"))
	case "/endless":
		w.Header().Set("Content-Type", dnsMessage)
		for r.Context().Err() == nil {
			_, _ = w.Write(make([]byte, 1<<10))
		}
	}
}

func TestOnlyADNSMessageWillDoOverHTTPS(t *testing.T) {
	peer, server := startHTTPS(t, mock.Answering(genuine))
	t.Setenv("HTTPS_PROXY", "http://"+mock.ClosedPort(t).String())
	for path, text := range map[string]string{"/moved": "HTTP status 307", "/page": "text/html", "/endless": "longer than any"} {
		server.URL = "https://dns.example" + path
		wantError(t, newClient(t, both), server, fullWait, wire.EDENetworkError, text)
	}
	if len(peer.Queries()) > 0 {
		t.Error("the redirect was followed")
	}
}
