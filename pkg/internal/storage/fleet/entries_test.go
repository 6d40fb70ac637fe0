package fleet

import (
	"context"
	"testing"
	"time"

	"github.com/valkey-io/valkey-go"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestOnlyTheServersOwnDelayCountsAgainstIt(t *testing.T) {
	node := nodeOfMock(t, "") // which never answers a read
	client, err := valkey.NewClient(node.dial)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	node.client.Store(&client)
	restsAfter := func(ctx context.Context) bool {
		var epoch cache.Epoch
		for range slowLimit {
			node.Fetch(ctx, epoch, time.Millisecond, wire.Root, cache.AnyType)
		}
		return node.pausedUntil.Load() != nil
	}

	givenUp, cancel := context.WithCancel(t.Context())
	cancel()
	if restsAfter(givenUp) {
		t.Error("queries that were given up have put the server out of use")
	}
	if !restsAfter(t.Context()) {
		t.Error("a silent server is still in use")
	}
}
