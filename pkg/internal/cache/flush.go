package cache

import (
	"iter"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Removed counts what a change took out of the daemon's cache.
type Removed struct{ Steps, Answers int }

// Apply takes out all that a change reaches, from the bottom up, and keeps it
// from entering again by work that is under way. Unless ch.Begin does, put what
// has changed in force first.
//
// alongside, which may be nil, runs once the steps are gone, to empty any other
// store that answers are made from.
func (c *Cache) Apply(ch Change, alongside func()) (removed Removed) {
	c.applying.Lock()
	defer c.applying.Unlock()
	steps, answers := ch.ReachesSteps(), ch.reachesAnswers()
	if steps || answers {
		c.changed.Store(true)
	}
	c.beginEpoch(&ch, steps)
	defer c.beginEpoch(nil, steps)
	if ch.Begin != nil {
		ch.Begin()
	}
	if steps {
		c.eachShard(func(s *shard) { s.removeSteps(&ch, &removed) })
		c.eachSubnetShard(func(s *subnetShard) { s.removeSteps(&ch, &removed) })
	}
	if alongside != nil && ch.Steps != nil {
		alongside()
	}
	if !answers {
		return removed
	}
	if ch.Local != nil {
		hashes := c.scopeHashes(ch.Local)
		c.eachShard(func(s *shard) { removed.Answers += s.removeAnswers(&ch, s.restingOn(hashes)) })
	} else {
		c.eachShard(func(s *shard) { removed.Answers += s.removeAnswers(&ch, s.all) })
	}
	// The kernel also holds answers that we have evicted, though none that rest on
	// local data, unless an earlier daemon has made them.
	if kernel := c.kernel.Load(); kernel != nil && (ch.Local == nil || wire.Now() < wire.Time(c.adoptedUntil.Load())) {
		(*kernel).Remove(ch.hasAnswer)
	}
	return removed
}

func (s *shard) removeSteps(ch *Change, removed *Removed) {
	for e := range s.all {
		if !e.key().IsAnswer() && ch.hasStep(e.key()) {
			s.remove(e)
			removed.Steps++
		}
	}
	for i := range s.versions { // a Decoded may hold steps that were evicted here
		s.versions[i].Add(1)
	}
}

func (s *shard) removeAnswers(ch *Change, candidates iter.Seq[entry]) (removed int) {
	for e := range candidates {
		if !e.key().IsAnswer() {
			continue
		}
		if viewAnswer(&s.scratch, e.value()); ch.hasAnswer(e.key(), &s.scratch) {
			s.dropCopy(e)
			s.remove(e)
			removed++
		}
	}
	if s.index.len == 0 {
		s.clear()
	}
	return removed
}
