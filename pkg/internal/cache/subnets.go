package cache

import (
	"bytes"
	"container/list"
	"hash/maphash"
	"net/netip"
	"slices"
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// This file has the steps that hold for some clients only (RFC 7871). They are
// apart from the shards, so that nothing which reads those can pass them on.

const (
	// They may take this share of the cache's size, on top of it.
	subnetShare, minSubnetBudget = 8, 64 << 10
	// One name has at most so many steps, and this share of its shard.
	maxStepsPerName, nameShare = 512, 4
	subnetStepOverhead         = 256
)

// An Audience is the clients for whom a step holds.
type Audience struct {
	Prefix netip.Prefix
	// Exact leaves out the subnets within Prefix: the server might tell them otherwise.
	Exact bool
}

func (a Audience) has(subnet netip.Prefix) bool {
	return a.Prefix == subnet || !a.Exact && a.Prefix.Bits() < subnet.Bits() && a.Prefix.Contains(subnet.Addr())
}

type subnetStep struct {
	Audience
	key     wire.Key
	value   []byte
	expires wire.Time
}

func (s *subnetStep) size() int { return len(s.key) + len(s.value) + subnetStepOverhead }

// beats prefers a live step, and then the longer prefix.
func (s *subnetStep) beats(other *subnetStep, now wire.Time) bool {
	if live := now < s.expires; live != (now < other.expires) {
		return live
	}
	return s.Prefix.Bits() > other.Prefix.Bits()
}

// A subnetName has the steps of a name, of all types and views, the oldest first.
type subnetName struct {
	name  wire.Name
	steps []subnetStep
	bytes int
}

type subnetShard struct {
	sync.Mutex
	names                map[wire.Name]*list.Element
	byUse                list.List // of *subnetName, the latest first
	steps, bytes, budget int
}

func (c *Cache) lockSubnets(name wire.Name) *subnetShard {
	s := &c.subnets[maphash.String(c.seed, string(name))%shardCount]
	s.Lock()
	return s
}

func (c *Cache) eachSubnetShard(visit func(*subnetShard)) {
	for i := range c.subnets {
		s := &c.subnets[i]
		s.Lock()
		visit(s)
		s.Unlock()
	}
}

// SubnetStep returns the best step that holds for a subnet. It may have expired. The caller owns the result.
func (c *Cache) SubnetStep(kind Kind, q wire.Question, subnet netip.Prefix, now wire.Time) (wire.AnswerStep, bool) {
	var buf [wire.MaxKeyLen]byte
	key := c.appendKey(buf[:0], kind, q.Name, q.Type)
	s := c.lockSubnets(q.Name)
	defer s.Unlock()
	e := s.names[q.Name]
	if e == nil {
		return wire.AnswerStep{}, false
	}
	var best *subnetStep
	for i, steps := 0, nameOf(e).steps; i < len(steps); i++ {
		if step := &steps[i]; step.has(subnet) && bytes.Equal(step.key, key) && (best == nil || step.beats(best, now)) {
			best = step
		}
	}
	if best == nil {
		return wire.AnswerStep{}, false
	}
	s.byUse.MoveToFront(e)
	step, ok := decodeStep(bytes.Clone(best.value), q.Name)
	step.Scoped = true
	return step, ok
}

// PutSubnetStep stores a step for an audience.
func (c *Cache) PutSubnetStep(epoch *Epoch, kind Kind, q wire.Question, audience Audience, step *wire.AnswerStep) {
	added := subnetStep{audience, c.appendKey(nil, kind, q.Name, q.Type), appendStep(nil, q.Name, step, Authoritative), step.Expires}
	s := c.lockSubnets(q.Name)
	defer s.Unlock()
	if !epoch.AcceptsStep(added.key) {
		return
	}
	e := s.names[q.Name]
	if e == nil {
		e = s.byUse.PushFront(&subnetName{name: q.Name})
		s.names[q.Name] = e
	}
	s.byUse.MoveToFront(e)
	n := nameOf(e)
	same := slices.IndexFunc(n.steps, func(old subnetStep) bool { return old.Prefix == audience.Prefix && bytes.Equal(old.key, added.key) })
	n.steps, n.bytes = append(n.steps, added), n.bytes+added.size()
	s.steps, s.bytes = s.steps+1, s.bytes+added.size()
	if same >= 0 {
		s.remove(e, same)
	}
	for len(n.steps) > maxStepsPerName || n.bytes > s.budget/nameShare {
		s.remove(e, 0)
	}
	s.evict()
}

func nameOf(e *list.Element) *subnetName {
	n, _ := e.Value.(*subnetName)
	return n
}

func (s *subnetShard) remove(e *list.Element, i int) {
	n := nameOf(e)
	size := n.steps[i].size()
	s.steps, s.bytes, n.bytes = s.steps-1, s.bytes-size, n.bytes-size
	if n.steps = slices.Delete(n.steps, i, i+1); len(n.steps) == 0 {
		s.byUse.Remove(e)
		delete(s.names, n.name)
	} else if len(n.steps) < cap(n.steps)/4 {
		n.steps = slices.Clone(n.steps)
	}
}

func (s *subnetShard) evict() {
	for s.bytes > s.budget {
		s.remove(s.byUse.Back(), 0)
	}
}

func (s *subnetShard) removeSteps(ch *Change, removed *Removed) {
	for _, e := range s.names {
		for i := len(nameOf(e).steps) - 1; i >= 0; i-- {
			if ch.hasStep(nameOf(e).steps[i].key) {
				s.remove(e, i)
				removed.Steps++
			}
		}
	}
}
