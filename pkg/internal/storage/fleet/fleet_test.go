package fleet

import (
	"bufio"
	"context"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/valkey-io/valkey-go"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func TestFramerCountsMessagesHoweverTheyAreCut(t *testing.T) {
	messages := []string{
		"+OK\r\n", "-ERR no\r\n", ":-1\r\n", "_\r\n", "#t\r\n", "$-1\r\n", "*-1\r\n", "*0\r\n", "$0\r\n\r\n", "$4\r\n*9\r\n\r\n",
		"%1\r\n$1\r\nk\r\n*2\r\n*1\r\n:1\r\n*0\r\n",
	}
	stream := []byte(strings.Join(messages, ""))
	for cut := range stream {
		var f framer
		if got := f.count(stream[:cut]) + f.count(stream[cut:]); f.broken || int(got) != len(messages) {
			t.Fatalf("cut at %d: %d messages, broken: %v", cut, got, f.broken)
		}
	}
}

// serveOnce greets one client, and gives reply to its first XREAD.
func serveOnce(listener net.Listener, reply string) {
	conn, err := listener.Accept()
	if err != nil {
		return
	}
	defer conn.Close()
	replies := map[string]string{"HELLO": "%2\r\n+proto\r\n:3\r\n+version\r\n+7.0.0\r\n", "CLIENT": "+OK\r\n", "PING": "+PONG\r\n", "XREAD": reply}
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		if _, err := conn.Write([]byte(replies[lines.Text()])); err != nil {
			return
		}
	}
}

func nodeOfMock(t *testing.T, reply string) *Node {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	t.Cleanup(func() { listener.Close() })
	go serveOnce(listener, reply)
	node, err := New(Options{URL: "redis://" + listener.Addr().String(), Logger: slog.New(slog.DiscardHandler)})
	testenv.Check(t, err)
	return node
}

func TestBadReplyEndsOnlyTheConnection(t *testing.T) {
	for name, reply := range map[string]string{
		"negative length": "$-2\r\n",
		"absurd length":   "$999999999999999999\r\n",
		"negative map":    "%-1\r\n",
		"absurd array":    "*999999999999999999\r\n",
		"too deep":        strings.Repeat("*1\r\n", 100),
		"unasked for":     "_\r\n_\r\n_\r\n",
		"overlong null":   "_xx_xx_xx",
		"push":            ">3\r\n+subscribe\r\n+a\r\n:1\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			if _, err := nodeOfMock(t, reply).session(t.Context()); err == nil || !strings.Contains(err.Error(), errBadReply.Error()) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestOnlyTheServersOwnDelayCountsAgainstIt(t *testing.T) {
	node := nodeOfMock(t, "") // which never answers a read
	client, err := valkey.NewClient(node.dial)
	testenv.Check(t, err)
	defer client.Close()
	node.client.Store(&client)
	pausedAfter := func(ctx context.Context) bool {
		var epoch *cache.Epoch
		for range slowLimit {
			Client{node, nil, func(wire.Question) string { return "" }}.Fetch(ctx, epoch, time.Millisecond, wire.Root, cache.AnyType)
		}
		return node.pausedUntil.Load() != nil
	}

	givenUp, cancel := context.WithCancel(t.Context())
	cancel()
	if pausedAfter(givenUp) {
		t.Error("queries that were given up have put the server out of use")
	}
	if !pausedAfter(t.Context()) {
		t.Error("a silent server is still in use")
	}
}
