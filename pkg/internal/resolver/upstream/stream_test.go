package upstream

import (
	"crypto/tls"
	"crypto/x509"
	"slices"
	"sync"
	"testing"
	"time"

	mock "github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func trusted(t *testing.T) (mock.Certificate, *tls.Config) {
	cert := mock.NewCertificate(t, "dns.example")
	config := &tls.Config{ServerName: "dns.example", RootCAs: x509.NewCertPool(), ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	config.RootCAs.AppendCertsFromPEM(cert.PEM)
	return cert, config
}

func startTLS(t *testing.T, script func(mock.Query)) (*mock.Server, Server) {
	cert, config := trusted(t)
	peer := mock.StartTLS(t, cert, script)
	return peer, Server{Addr: peer.Addr, TLS: config}
}

// neverOverdue keeps a slow machine from causing the extra connection that silence would.
func neverOverdue(c *Client, server Server) {
	c.tableOf(server).FindOrAdd(server.Addr).update(func(r *serverStats, _ time.Time) { r.rtt.Smoothed = time.Minute })
}

func wantConnections(t *testing.T, peer *mock.Server, want int) {
	t.Helper()
	if got, _ := peer.Connections(); got != want {
		t.Errorf("%d connections, want %d", got, want)
	}
}

func TestQueriesArePipelinedOnOneConnection(t *testing.T) {
	testPipelining(t, startTLS)
	eachMultiplexer(t, testPipelining)
}

func testPipelining(t *testing.T, start starter) {
	const count = 50
	peer, server := start(t, mock.Silent)
	peer.Become(func(mock.Query) {
		if all := peer.Queries(); len(all) >= count {
			for _, q := range slices.Backward(all) {
				q.Reply(q.Answer(genuine))
			}
		}
	})
	c := newClient(t, both)
	neverOverdue(c, server)
	askMany(t, c, server, count)
	wantAnswer(t, c, server, fullWait)
	wantConnections(t, peer, 1)
}

func TestConnectionClosedWhileIdleIsReplaced(t *testing.T) {
	peer, server := startTLS(t, mock.Answering(genuine))
	c := newClient(t, both)
	neverOverdue(c, server)
	wantAnswer(t, c, server, fullWait)
	peer.Queries()[0].HangUp()
	wantAnswer(t, c, server, fullWait)

	old := peer.Queries()[1].From
	peer.Become(func(q mock.Query) { // the close and the next query cross
		if q.From == old {
			q.HangUp()
			return
		}
		if r := c.servers.Find(server.Addr).get(time.Now()); r.failures > 0 {
			t.Error("the server was blamed")
		}
		q.Reply(q.Answer(genuine))
	})
	wantAnswer(t, c, server, fullWait)
	wantConnections(t, peer, 3)
	if all := peer.Queries(); !all[len(all)-1].Resumed {
		t.Error("the session was not resumed")
	}
}

func TestServerThatTakesOneQueryAConnection(t *testing.T) {
	var served sync.Map
	_, server := startTLS(t, func(q mock.Query) {
		if _, again := served.LoadOrStore(q.From, true); !again {
			q.Reply(q.Answer(genuine))
			q.HangUp()
			time.AfterFunc(100*time.Millisecond, func() { served.Delete(q.From) }) // the port may come again
		}
	})
	c := newClient(t, both)
	neverOverdue(c, server)
	askMany(t, c, server, 20)
}

func TestSilentConnectionIsReplaced(t *testing.T) {
	t.Parallel()
	peer, server := startTLS(t, mock.Answering(genuine))
	c := newClient(t, both)
	wantAnswer(t, c, server, fullWait)
	forgotten := peer.Queries()[0].From
	peer.Become(func(q mock.Query) {
		if q.From != forgotten {
			q.Reply(q.Answer(genuine))
		}
	})
	wantAnswer(t, c, server, fullWait)
	wantState(t, c, server.Addr, Healthy)
}

func TestServerThatHangsUpIsBlamed(t *testing.T) {
	peer, server := startTLS(t, func(q mock.Query) { q.HangUp() })
	c := newClient(t, both)
	wantError(t, c, server, fullWait, wire.EDENetworkError, "closed the connection")
	wantState(t, c, server.Addr, Failing)
	wantConnections(t, peer, 1)
}

func TestIdleConnectionIsClosed(t *testing.T) {
	t.Parallel()
	peer := mock.Start(t, truncating(mock.Answering(genuine)))
	wantAnswer(t, newClient(t, both), Server{Addr: peer.Addr}, fullWait)
	testenv.Eventually(t, "the connection to be closed", func() bool { _, open := peer.Connections(); return open == 0 })
}

func TestIdleConnectionMakesRoom(t *testing.T) {
	c := newClient(t, both)
	c.streams.limit = 1
	first, firstServer := startTLS(t, mock.Answering(genuine))
	_, secondServer := startTLS(t, mock.Answering(genuine))
	neverOverdue(c, firstServer)
	for _, server := range []Server{firstServer, secondServer, firstServer} {
		wantAnswer(t, c, server, fullWait)
	}
	wantConnections(t, first, 2)
}
