package cache

import "slices"

// Eviction is S3-FIFO, a segment at a time. A new entry waits in a short queue,
// and only one that is used there, or comes back soon after it was dropped,
// joins the long one. A flood of one-off names so churns the short queue alone.
const (
	probation = iota
	proven

	probationShare = 10 // it gets a tenth of the budget
	bytesPerGhost  = 32 // a dropped entry is remembered for about four times what the cache holds
)

// A queue is a list of segments, the oldest first.
type queue struct {
	segments []uint32
	bytes    int
}

// allocate makes room for an entry at the end of a queue, and indexes it.
func (s *shard) allocate(hash uint64, queue byte, size int) entry {
	q := &s.queues[queue]
	if n := len(q.segments); n == 0 || cap(s.segments[q.segments[n-1]])-len(s.segments[q.segments[n-1]]) < size {
		s.grow(q, size)
	}
	last := q.segments[len(q.segments)-1]
	offset := len(s.segments[last])
	s.segments[last] = s.segments[last][:offset+size]
	s.index.add(hash, placeOf(last, offset))
	return s.segments[last][offset:]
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

// hasRoom reports whether a new entry can skip probation, as it pushes nothing out.
func (s *shard) hasRoom() bool { return s.size() < s.budget-2*s.budget/probationShare }

func (s *shard) evict() {
	for s.size() > s.budget {
		switch short, long := s.queues[probation].bytes, s.queues[proven].bytes; {
		case short > s.budget/probationShare || long == 0 && short > 0:
			s.retireOldest(probation)
		case long > 0:
			s.retireOldest(proven)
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
			moved := s.allocate(hash, proven, len(e))
			copy(moved, e)
			moved[entryQueueAt] = proven
		} else if queue == probation {
			s.rememberEvicted(hash)
		}
	}
	s.segments[number], s.unused = nil, append(s.unused, number)
}

// ghostWays is how many places a ghost may take. With one, two names that share
// it and come in turn would keep each other out for good.
const ghostWays = 4

func (s *shard) ghostsOf(hash uint64) []uint16 {
	return s.ghosts[hash>>32%uint64(len(s.ghosts)/ghostWays)*ghostWays:][:ghostWays]
}

func (s *shard) rememberEvicted(hash uint64) {
	if s.ghosts == nil {
		s.ghosts = make([]uint16, s.budget/bytesPerGhost+ghostWays)
	}
	ghosts := s.ghostsOf(hash)
	copy(ghosts[1:], ghosts)
	ghosts[0] = uint16(hash >> 16)
}

func (s *shard) wasEvicted(hash uint64) bool {
	return s.ghosts != nil && slices.Contains(s.ghostsOf(hash), uint16(hash>>16))
}
