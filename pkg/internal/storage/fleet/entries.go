package fleet

import (
	"bytes"
	"context"
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/valkey-io/valkey-go"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A value is a checksum, its writer's place in the log, and an entry of the
// cache, which begins with the entry's key.
const (
	checksumLen = 4
	entryAt     = checksumLen + 16
)

func encode(seen streamID, entry []byte) []byte {
	value := make([]byte, checksumLen, entryAt+len(entry))
	value = append(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(value, seen.millis), seen.sequence), entry...)
	binary.BigEndian.PutUint32(value, crc32.ChecksumIEEE(value[checksumLen:]))
	return value
}

func decode(value []byte) (seen streamID, entry []byte, ok bool) {
	if len(value) < entryAt || binary.BigEndian.Uint32(value) != crc32.ChecksumIEEE(value[checksumLen:]) {
		return seen, nil, false
	}
	return streamID{binary.BigEndian.Uint64(value[checksumLen:]), binary.BigEndian.Uint64(value[checksumLen+8:])}, value[entryAt:], true
}

// A server that misses slowLimit deadlines in a row is left alone for a while.
const (
	slowLimit = 5
	slowPause = time.Second
)

// A Client is a Node under one set of settings.
type Client struct {
	*Node
	Cache *cache.Cache
	// Fingerprint stands for the settings under which a question is resolved. Nodes
	// share the steps for which theirs agree.
	Fingerprint func(wire.Question) string
}

func (n Client) keyOf(name wire.Name, typ wire.Type) string {
	return keyPrefix + n.Fingerprint(wire.NewQuestion(name, typ)) + ":" + string(cache.DataKey(name, typ))
}

// Fetch copies to the node's cache the steps that the fleet has for name under
// the given types. It gives up after wait, and reports whether it found any.
func (n Client) Fetch(ctx context.Context, epoch *cache.Epoch, wait time.Duration, name wire.Name, types ...wire.Type) (found bool) {
	client, until := n.client.Load(), n.pausedUntil.Load()
	if client == nil || until != nil && time.Now().Before(*until) {
		return false
	}
	keys := make([]string, len(types))
	for i, typ := range types {
		keys[i] = n.keyOf(name, typ)
	}
	values, err := n.get(ctx, *client, keys, wait)
	if err != nil && ctx.Err() != nil {
		return false // the query was given up, which says nothing of the server
	}
	if err != nil {
		if n.failures.Add(1); n.slowInARow.Add(1) >= slowLimit {
			n.pausedUntil.Store(new(time.Now().Add(slowPause)))
		}
		return false
	}
	n.slowInARow.Store(0)
	now := wire.Now()
	for i := range min(len(values), len(keys)) {
		value, _ := values[i].AsBytes() // absent, it fails the checksum
		seen, entry, ok := decode(value)
		if ok && bytes.HasPrefix(entry, cache.DataKey(name, types[i])) && !n.log.covers(seen, name) {
			result, _ := n.Cache.Restore(epoch, entry, now, now) // garbage is a miss
			found = found || result.Stored
		}
	}
	if found {
		n.hits.Add(1)
	} else {
		n.misses.Add(1)
	}
	return found
}

// get keeps to its time even where the client doesn't, as when its queue is full.
func (n *Node) get(ctx context.Context, client valkey.Client, keys []string, wait time.Duration) ([]valkey.ValkeyMessage, error) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	done := make(chan valkey.ValkeyResult, 1)
	go func() {
		defer n.opts.Panics.Catch(nil)
		done <- client.Do(ctx, client.B().Mget().Key(keys...).Build())
	}()
	select {
	case result := <-done:
		return result.ToArray()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

type write struct {
	key     string
	value   []byte
	expires wire.Time
	rank    cache.Rank
}

// Share offers the fleet a step that was resolved in the given epoch. It never waits.
func (n Client) Share(epoch *cache.Epoch, name wire.Name, typ wire.Type, step *wire.AnswerStep, rank cache.Rank) {
	// In this order: a flush that seen includes is in the list of changes by now.
	seen := n.log.applied()
	if n.client.Load() == nil || !n.Cache.Accepts(epoch, name, typ) {
		return
	}
	select {
	case n.writes <- write{n.keyOf(name, typ), encode(seen, cache.DataEntry(name, typ, step, rank)), step.Expires, rank}:
	default:
	}
}

// writeBehind sends the writes, in one round trip as many as are waiting.
func (n *Node) writeBehind(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case first := <-n.writes:
			const maxBatch = 256
			batch := []write{first}
			for len(n.writes) > 0 && len(batch) < maxBatch {
				batch = append(batch, <-n.writes)
			}
			if client := n.client.Load(); client != nil {
				n.set(ctx, *client, batch)
			}
		}
	}
}

func (n *Node) set(ctx context.Context, client valkey.Client, batch []write) {
	defer n.opts.Panics.Catch(nil)
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	commands, now := make(valkey.Commands, 0, len(batch)), wire.Now()
	for _, w := range batch {
		set, ttl := client.B().Set().Key(w.key).Value(valkey.BinaryString(w.value)), int64(max(w.expires-now, 1))
		if w.rank == cache.Authoritative {
			commands = append(commands, set.ExSeconds(ttl).Build())
		} else { // what is there may be of higher rank
			commands = append(commands, set.Nx().ExSeconds(ttl).Build())
		}
	}
	for _, result := range client.DoMulti(ctx, commands...) {
		if err := result.Error(); err != nil && !valkey.IsValkeyNil(err) {
			n.failures.Add(1)
		}
	}
}
