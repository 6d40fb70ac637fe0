package store

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// maxBuffered is how many chunks may wait for the writer: 16 MiB.
	maxBuffered = 256
	// With this many waiting, the writer doesn't wait for its next turn.
	flushAt = maxBuffered / 4
)

// A buffer holds entries on their way to the disk. Its locks are never held
// across I/O. It also numbers chunks and tombstones, which so share one order.
type buffer struct {
	// Each name has its shard, so cores seldom meet, and its entries keep their order.
	shards [8]bufferShard

	mu      sync.Mutex // taken under that of a shard; all of those together stand for it
	chunks  []*bufferedChunk
	last    uint64        // the latest sequence number given out
	dropped atomic.Uint64 // entries that did not reach the disk
}

type bufferShard struct {
	mu   sync.Mutex
	open *bufferedChunk // the one of chunks that takes the shard's entries, or nil
	_    [48]byte       // a cache line for each
}

var shardSeed = maphash.MakeSeed()

type bufferedChunk struct {
	sequence uint64
	count    int
	data     []byte
}

var chunkPool = sync.Pool{New: func() any { return &bufferedChunk{data: make([]byte, 0, chunkSize)} }}

// add reports whether the writer should flush now.
func (b *buffer) add(name wire.Name, data []byte) (flushNow bool) {
	l := &b.shards[maphash.String(shardSeed, string(name))%uint64(len(b.shards))]
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open == nil || !fits(l.open.data, name, data) {
		if l.open, flushNow = b.newChunk(); l.open == nil {
			b.dropped.Add(1)
			return false
		}
	}
	l.open.data = appendEntry(l.open.data, name, data)
	l.open.count++
	return flushNow
}

// newChunk returns nil if the buffer is full.
func (b *buffer) newChunk() (chunk *bufferedChunk, flushNow bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.chunks) == maxBuffered {
		return nil, false
	}
	b.last++
	chunk = chunkPool.Get().(*bufferedChunk)
	*chunk = bufferedChunk{sequence: b.last, data: chunk.data[:0]}
	b.chunks = append(b.chunks, chunk)
	return chunk, len(b.chunks) == flushAt
}

// betweenChunks closes all chunks, and runs do before another is opened.
func (b *buffer) betweenChunks(do func()) {
	for i := range b.shards {
		b.shards[i].mu.Lock()
		defer b.shards[i].mu.Unlock()
		b.shards[i].open = nil
	}
	do()
}

// nextSequence returns a number above those of all entries so far and below those to come.
func (b *buffer) nextSequence() (sequence uint64) {
	b.betweenChunks(func() {
		b.last++
		sequence = b.last
	})
	return sequence
}

// drain empties the buffer into write. If that fails, the entries count as dropped.
func (b *buffer) drain(write func([]pair) error) error {
	var chunks []*bufferedChunk
	b.betweenChunks(func() { chunks, b.chunks = b.chunks, nil })
	if len(chunks) == 0 {
		return nil
	}
	pairs := make([]pair, len(chunks))
	for i, chunk := range chunks {
		pairs[i] = pair{sequenceKey(journalChunk, chunk.sequence), chunk.data}
	}
	err := write(pairs)
	for _, chunk := range chunks {
		if err != nil {
			b.dropped.Add(uint64(chunk.count))
		}
		chunkPool.Put(chunk)
	}
	return err
}
