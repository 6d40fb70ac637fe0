// Package fleet makes a Redis or Valkey server the second level of many nodes'
// caches, and carries flushes between them.
//
// The server is a convenience. While it is down, slow or wrong, every node
// resolves on its own. Nothing is ever deleted from it: flushes go to a log that
// all nodes follow, each entry says how far its writer had followed that log,
// and a reader rejects an entry that a later flush covers. So no race between
// two nodes can bring flushed data back. All methods are safe for concurrent use.
package fleet

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/valkey-io/valkey-go"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
)

// Options configures a Node.
type Options struct {
	URL string
	// Flush carries out a flush on this node, and counts the entries that went.
	Flush func(cache.Scope) (int, error)
	// SyncFile is dated whenever the node has followed the log, so that after a
	// restart it carries out only the later flushes. Without it, it carries out all.
	SyncFile string
	Logger   *slog.Logger
	Panics   *logging.PanicCounter
}

// A Node is one member of a fleet.
type Node struct {
	opts Options
	dial valkey.ClientOption

	// client is nil unless the server is connected and its log has been caught up with.
	client          atomic.Pointer[valkey.Client]
	log             flushLog
	synced, touched time.Time // when the log was last followed, and SyncFile last dated
	writes          chan write

	slowInARow  atomic.Int32
	pausedUntil atomic.Pointer[time.Time]

	hits, misses, failures atomic.Uint64

	stop    context.CancelFunc
	workers sync.WaitGroup
}

const (
	keyPrefix = "shortstop:2:"
	logKey    = keyPrefix + "flushes"

	// commandTimeout is for all but the reads that a client waits for.
	commandTimeout = 3 * time.Second
	reconnectPause = 500 * time.Millisecond
)

// New returns a Node that shares nothing until it is started.
func New(opts Options) (*Node, error) {
	dial, err := valkey.ParseURL(opts.URL)
	if quoting, ok := errors.AsType[*url.Error](err); ok {
		err = quoting.Err // the URL may hold a password
	}
	if err != nil {
		return nil, fmt.Errorf("cache.shared.url: %w", err)
	}
	dial.DisableCache, dial.DisableRetry, dial.ForceSingleClient = true, true, true
	dial.AlwaysPipelining, dial.PipelineMultiplex = true, -1 // one connection, which a timeout does not close
	dial.Dialer.Timeout, dial.ConnWriteTimeout = commandTimeout, commandTimeout
	dial.DialCtxFn = dialChecked
	const queuedWrites = 4096
	return &Node{opts: opts, dial: dial, writes: make(chan write, queuedWrites), stop: func() {}}, nil
}

// Start connects in the background, and again whenever the connection is lost.
func (n *Node) Start(ctx context.Context) {
	ctx, n.stop = context.WithCancel(ctx)
	n.workers.Go(func() { n.writeBehind(ctx) })
	n.workers.Go(func() {
		for warned := false; ; {
			wasUp, err := n.session(ctx)
			if ctx.Err() != nil {
				return
			}
			if wasUp || !warned {
				n.opts.Logger.Warn("the shared cache is out of reach; resolving alone until it is back", "cause", err)
				warned = true
			}
			select {
			case <-ctx.Done():
			case <-time.After(reconnectPause):
			}
		}
	})
}

// session follows the log on one client, until that fails.
func (n *Node) session(ctx context.Context) (wasUp bool, err error) {
	defer n.opts.Panics.Catch(&err)
	client, err := valkey.NewClient(n.dial)
	if err != nil {
		return false, err
	}
	defer client.Close()
	defer n.client.Store(nil)
	n.rewind()
	for {
		if err := errors.Join(n.publish(ctx, client), n.follow(ctx, client, wasUp)); err != nil {
			return wasUp, err
		}
		if n.touchSyncFile(); !wasUp {
			wasUp = true
			n.caughtUp()
			n.client.Store(&client)
			n.opts.Logger.Info("the shared cache is in use", "server", n.dial.InitAddress[0])
		}
	}
}

const (
	touchInterval = 10 * time.Second
	// clockSlack allows for the server's clock, which dates the flushes, to differ from ours.
	clockSlack = time.Minute
)

// rewind has the log read from its start, as the server may have lost it, or be another.
func (n *Node) rewind() {
	if file, err := os.Stat(n.opts.SyncFile); err == nil && n.synced.IsZero() {
		n.synced = file.ModTime()
	}
	n.log.applying.Lock()
	defer n.log.applying.Unlock()
	n.log.since = n.synced.Add(-clockSlack)
	n.log.edit(func() { n.log.flushes, n.log.done = nil, streamID{} })
}

// caughtUp has all flushes from now on carried out, however the server dates them.
func (n *Node) caughtUp() {
	n.log.applying.Lock()
	defer n.log.applying.Unlock()
	n.log.since = time.Time{}
}

func (n *Node) touchSyncFile() {
	if n.synced = time.Now(); n.synced.Sub(n.touched) >= touchInterval {
		n.touched = n.synced
		// If this fails, the next start makes flushes that were not needed.
		if file, err := os.OpenFile(n.opts.SyncFile, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NOFOLLOW, 0o600); err == nil {
			file.Close() // truncating has dated it
		}
	}
}

// Stop begins to end the Node's work. Wait waits for that, and so for any Options.Flush under way.
func (n *Node) Stop() { n.stop() }

// Wait returns once a stopped Node has disconnected.
func (n *Node) Wait() { n.workers.Wait() }

// Stats is a Node's state and what its look-ups came to.
type Stats struct {
	Connected              bool
	Hits, Misses, Failures uint64
}

// Stats reads the counters.
func (n *Node) Stats() Stats {
	return Stats{n.client.Load() != nil, n.hits.Load(), n.misses.Load(), n.failures.Load()}
}
