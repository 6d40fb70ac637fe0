package upstream

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"
)

const (
	tableShards     = 32
	recordsPerShard = 512
	evictionSample  = 8
)

// A serverTable holds a bounded number of records.
type serverTable struct {
	seed   maphash.Seed
	shards [tableShards]tableShard
}

type tableShard struct {
	mu      sync.Mutex
	records map[netip.AddrPort]*record
}

func newServerTable() *serverTable {
	t := &serverTable{seed: maphash.MakeSeed()}
	for i := range t.shards {
		t.shards[i].records = map[netip.AddrPort]*record{}
	}
	return t
}

func (t *serverTable) shard(addr netip.AddrPort) *tableShard {
	return &t.shards[maphash.Comparable(t.seed, addr.Addr().As16())%tableShards]
}

// get returns a copy of a server's record.
func (t *serverTable) get(addr netip.AddrPort, now time.Time) record {
	shard := t.shard(addr)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if r := shard.records[addr]; r != nil && now.Sub(r.changed) < forgetAfter {
		return *r
	}
	return record{}
}

func (t *serverTable) plan(addr netip.AddrPort, now time.Time) plan {
	r := t.get(addr, now)
	return r.plan(now)
}

func (t *serverTable) update(addr netip.AddrPort, change func(r *record, now time.Time)) {
	shard, now := t.shard(addr), time.Now()
	shard.mu.Lock()
	defer shard.mu.Unlock()
	r := shard.records[addr]
	if r == nil {
		shard.makeRoom()
		r = &record{}
		shard.records[addr] = r
	} else if now.Sub(r.changed) >= forgetAfter {
		*r = record{}
	}
	r.changed = now
	change(r, now)
}

// makeRoom drops the least recently used of a few records.
func (s *tableShard) makeRoom() {
	if len(s.records) < recordsPerShard {
		return
	}
	var victim netip.AddrPort
	seen := 0
	for addr, r := range s.records {
		if seen == 0 || r.changed.Before(s.records[victim].changed) {
			victim = addr
		}
		if seen++; seen == evictionSample {
			break
		}
	}
	delete(s.records, victim)
}
