package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/valkey-io/valkey-go"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// maxLog is how many flushes the log keeps. What is older than all of them
// counts as flushed, since nobody can tell.
const maxLog = 1000

// A streamID is a place in the log: the ID of an entry of a Redis stream.
type streamID struct{ millis, sequence uint64 }

func parseStreamID(id string) (m streamID, err error) {
	_, err = fmt.Sscanf(id, "%d-%d", &m.millis, &m.sequence)
	return m, err
}

func (m streamID) String() string { return fmt.Sprintf("%d-%d", m.millis, m.sequence) }

func (m streamID) before(other streamID) bool {
	return cmp.Or(cmp.Compare(m.millis, other.millis), cmp.Compare(m.sequence, other.sequence)) < 0
}

type flush struct {
	streamID
	scope cache.Scope
}

// A flushLog is the node's copy of the log.
type flushLog struct {
	mu      sync.RWMutex
	flushes []flush
	done    streamID      // all flushes up to here have been carried out on this node
	unsent  []cache.Scope // this node's own, which the server has yet to get

	applying sync.Mutex
	since    time.Time // earlier flushes have reached this node; guarded by applying
}

type flushResult struct {
	removed int
	err     error
}

func (l *flushLog) applied() streamID {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.done
}

// covers reports whether name was flushed after an entry's writer had got to seen.
func (l *flushLog) covers(seen streamID, name wire.Name) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if slices.ContainsFunc(l.unsent, func(scope cache.Scope) bool { return scope.Has(name) }) {
		return true
	}
	for _, f := range slices.Backward(l.flushes) {
		if !seen.before(f.streamID) {
			return false
		} else if f.scope.Has(name) {
			return true
		}
	}
	return len(l.flushes) == maxLog
}

func (l *flushLog) edit(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

// errNotReached marks a flush that has been carried out on this node alone.
var errNotReached = errors.New("flushed here, but the shared cache is out of reach; the other nodes follow if it returns while this one runs")

// Flush carries out a flush on this node, and has all others do the same.
func (n *Node) Flush(ctx context.Context, scope cache.Scope) (removed int, err error) {
	if client := n.awaitClient(ctx); client != nil {
		if result := n.flushAll(ctx, client, scope); result != nil {
			return result.removed, result.err
		}
	}
	n.log.edit(func() {
		if n.log.unsent = append(n.log.unsent, scope); len(n.log.unsent) > maxLog {
			n.log.unsent = []cache.Scope{cache.Everything}
		}
	})
	removed, err = n.opts.Flush(scope)
	return removed, errors.Join(err, errNotReached)
}

// awaitClient gives a node that has just started the time to connect.
func (n *Node) awaitClient(ctx context.Context) valkey.Client {
	for deadline := time.Now().Add(2 * reconnectPause); ctx.Err() == nil && time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if client := n.client.Load(); client != nil {
			return *client
		}
	}
	return nil
}

// flushAll appends to the log, and follows it as far. It returns nil if either fails.
func (n *Node) flushAll(ctx context.Context, client valkey.Client, scope cache.Scope) *flushResult {
	n.log.applying.Lock()
	defer n.log.applying.Unlock()
	own, err := n.append(ctx, client, scope)
	if err != nil {
		return nil
	}
	entries, err := n.read(ctx, client, false)
	if err != nil {
		return nil
	}
	return n.apply(entries, own)
}

func (n *Node) append(ctx context.Context, client valkey.Client, scope cache.Scope) (streamID, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	id, err := client.Do(ctx, client.B().Xadd().Key(logKey).Maxlen().Threshold(strconv.Itoa(maxLog)).Id("*").
		FieldValue().FieldValue("name", scope.Name.String()).FieldValue("subtree", strconv.FormatBool(scope.Subtree)).Build()).ToString()
	if err != nil {
		return streamID{}, err
	}
	return parseStreamID(id)
}

// publish sends the flushes that were made while the server was away.
func (n *Node) publish(ctx context.Context, client valkey.Client) error {
	var unsent []cache.Scope
	n.log.edit(func() { unsent = slices.Clone(n.log.unsent) })
	for _, scope := range unsent {
		if n.flushAll(ctx, client, scope) == nil {
			return errors.New("the server does not take flushes")
		}
		n.log.edit(func() { n.log.unsent = slices.DeleteFunc(n.log.unsent, func(s cache.Scope) bool { return s == scope }) })
	}
	return nil
}

// follow carries out the flushes that are new in the log, waiting a while for one if asked to.
func (n *Node) follow(ctx context.Context, client valkey.Client, wait bool) error {
	entries, err := n.read(ctx, client, wait)
	n.log.applying.Lock()
	defer n.log.applying.Unlock()
	n.apply(entries, streamID{})
	return err
}

func (n *Node) read(ctx context.Context, client valkey.Client, wait bool) ([]valkey.XRangeEntry, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	key, after := logKey, n.log.applied().String()
	command := client.B().Xread().Count(maxLog).Streams().Key(key).Id(after).Build()
	if wait {
		command = client.B().Xread().Count(maxLog).Block(time.Second.Milliseconds()).Streams().Key(key).Id(after).Build()
	}
	streams, err := client.Do(ctx, command).AsXRead()
	if valkey.IsValkeyNil(err) {
		return nil, nil
	}
	return streams[key], err
}

// apply carries out flushes in order, and returns the outcome of the one at own.
func (n *Node) apply(entries []valkey.XRangeEntry, own streamID) (result *flushResult) {
	for i, entry := range entries {
		at, err := parseStreamID(entry.ID)
		if err != nil || !n.log.applied().before(at) {
			continue
		}
		name, err := wire.ParseName(entry.FieldValues["name"])
		next := flush{at, cache.Scope{Name: name, Subtree: entry.FieldValues["subtree"] == "true"}}
		if err != nil || i == 0 && len(entries) == maxLog { // unreadable, or we may have missed some
			next.scope = cache.Everything
		}
		// Reject old entries from before the flush, and vouch for new ones only after it.
		n.log.edit(func() { n.log.flushes = append(n.log.flushes[max(len(n.log.flushes)+1-maxLog, 0):], next) })
		if at == own || int64(at.millis) >= n.log.since.UnixMilli() {
			removed, err := n.opts.Flush(next.scope)
			if at == own {
				result = &flushResult{removed, err}
			} else if err != nil {
				n.opts.Logger.Warn("a flush of the fleet did not reach the cache on disk", "cause", err)
			}
		}
		n.log.edit(func() { n.log.done = at })
	}
	return result
}
