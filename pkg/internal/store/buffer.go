package store

import (
	"sync"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	// maxBuffered is how many chunks may wait for the writer: 16 MiB.
	maxBuffered = 256
	// With this many waiting, the writer doesn't wait for its next turn.
	hurryAt = maxBuffered / 4
)

// A buffer holds entries on their way to the disk. Its lock is never held
// across I/O. It also numbers chunks and tombstones, which so share one order.
type buffer struct {
	mu      sync.Mutex
	chunks  []*bufferedChunk
	open    *bufferedChunk // the last of chunks, while it takes entries
	last    uint64         // the latest sequence number given out
	dropped atomic.Uint64
}

type bufferedChunk struct {
	sequence uint64
	count    int
	data     []byte
}

var chunkPool = sync.Pool{New: func() any { return &bufferedChunk{data: make([]byte, 0, chunkSize)} }}

// add reports whether the writer should hurry.
func (b *buffer) add(name wire.Name, data []byte) (hurry bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open == nil || !fits(b.open.data, name, data) {
		if len(b.chunks) == maxBuffered {
			b.dropped.Add(1)
			return false
		}
		b.last++
		b.open = chunkPool.Get().(*bufferedChunk)
		*b.open = bufferedChunk{sequence: b.last, data: b.open.data[:0]}
		b.chunks = append(b.chunks, b.open)
		hurry = len(b.chunks) == hurryAt
	}
	b.open.data = appendEntry(b.open.data, name, data)
	b.open.count++
	return hurry
}

// mark returns a number above those of all entries so far and below those to come.
func (b *buffer) mark() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.open = nil
	b.last++
	return b.last
}

// drain empties the buffer into write. If that fails, the entries count as dropped.
func (b *buffer) drain(write func([]pair) error) error {
	b.mu.Lock()
	chunks := b.chunks
	b.chunks, b.open = nil, nil
	b.mu.Unlock()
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
