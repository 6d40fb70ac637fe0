package cache

import "slices"

// Eviction is S3-FIFO, a segment at a time. A new entry joins the small queue.
// Only one that is used there, or whose hash is still in the ghost queue of evicted
// ones, joins the main queue. So a flood of one-off names churns the small one alone.
const (
	smallQueue = iota
	mainQueue

	smallQueueShare = 10 // it gets a tenth of the budget
	bytesPerGhost   = 32 // a dropped entry is remembered for about four times what the cache holds
)

// A queue is a list of segments, the oldest first.
type queue struct {
	segments []uint32
	bytes    int
}

// allocate makes room for an entry at the end of a queue, and indexes it.
func (s *shard) allocate(hash uint64, queue byte, size int) (_ entry, segment uint32) {
	q := &s.queues[queue]
	if n := len(q.segments); n == 0 || cap(s.segments[q.segments[n-1]])-len(s.segments[q.segments[n-1]]) < size {
		s.grow(q, size)
	}
	last := q.segments[len(q.segments)-1]
	offset := len(s.segments[last])
	s.segments[last] = s.segments[last][:offset+size]
	s.index.add(hash, locationOf(last, offset))
	return s.segments[last][offset:], last
}

func (s *shard) grow(q *queue, atLeast int) {
	segment := make([]byte, 0, max(atLeast, min(s.budget/64, 1<<offsetBits)))
	number := uint32(len(s.segments))
	if n := len(s.unused); n > 0 {
		number, s.unused = s.unused[n-1], s.unused[:n-1]
		s.segments[number] = segment
	} else {
		s.segments = append(s.segments, segment)
	}
	q.segments, q.bytes = append(q.segments, number), q.bytes+cap(segment)
}

// hasRoom reports whether a new entry can skip the small queue, as it pushes nothing out.
func (s *shard) hasRoom() bool { return s.size() < s.budget-2*s.budget/smallQueueShare }

func (s *shard) evict() {
	for s.size() > s.budget {
		switch small, main := s.queues[smallQueue].bytes, s.queues[mainQueue].bytes; {
		case small > s.budget/smallQueueShare || main == 0 && small > 0:
			s.retireOldest(smallQueue)
		case main > 0:
			s.retireOldest(mainQueue)
		default:
			return
		}
	}
}

// retireOldest frees a queue's first segment. Entries that were used move on.
func (s *shard) retireOldest(queue byte) {
	q := &s.queues[queue]
	number := q.segments[0]
	segment := s.segments[number]
	q.segments, q.bytes = q.segments[1:], q.bytes-cap(segment)
	for e := range liveIn(segment) {
		hash := s.remove(e)
		if e[entryUsesAt] > 0 {
			e[entryUsesAt]--
			moved, to := s.allocate(hash, mainQueue, len(e))
			copy(moved, e)
			moved[entryQueueAt] = mainQueue
			s.indexLocal(moved, to)
		} else if s.dropCopy(e); queue == smallQueue {
			s.rememberEvicted(hash)
		}
	}
	delete(s.filters, number)
	s.segments[number], s.unused = nil, append(s.unused, number)
}

// ghostWays is how many slots of the ghost queue a hash may take. With one, two
// names that share it and come in turn would keep each other out for good.
const ghostWays = 4

func (s *shard) ghostsOf(hash uint64) []uint16 {
	return s.ghostQueue[hash>>32%uint64(len(s.ghostQueue)/ghostWays)*ghostWays:][:ghostWays]
}

func (s *shard) rememberEvicted(hash uint64) {
	if s.ghostQueue == nil {
		s.ghostQueue = make([]uint16, s.budget/bytesPerGhost+ghostWays)
	}
	ghosts := s.ghostsOf(hash)
	copy(ghosts[1:], ghosts)
	ghosts[0] = uint16(hash >> 16)
}

func (s *shard) wasEvicted(hash uint64) bool {
	return s.ghostQueue != nil && slices.Contains(s.ghostsOf(hash), uint16(hash>>16))
}
