package fastpath

import (
	"cmp"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

const (
	overflowBuckets = int(bpfLayoutOVERFLOW_BUCKETS)
	bucketProbes    = int(bpfLayoutBUCKET_PROBES)

	// The table is kept this many times as large as the number of clients, so
	// that a free bucket is near wherever a search starts.
	bucketSlack = 2
	// A reload can raise the number of clients to minBucketRoom, whatever it was.
	minBucketCapacity = 1 << 16
	maxBucketCapacity = 1 << 24

	// maxDebt keeps the program's sums of times from overflowing.
	maxDebt = float64(1 << 60)

	refusalRetention = 15 * time.Second
	maxListed        = 100
)

func bucketStarts(maxBuckets int) int {
	return bucketSlack * min(max(maxBuckets, minBucketCapacity), maxBucketCapacity)
}

func (k *kernel) bucketCapacity() int { return int(k.state.Buckets) / bucketSlack }

func (k *kernel) setLimit(rules *bpfRules, limit admit.Limit) {
	burst := uint64(max(limit.Burst, 1))
	rules.TokenNs = uint64(max(min(float64(time.Second)/limit.QueriesPerSecond, maxDebt/float64(burst)), 1))
	rules.BurstNs = rules.TokenNs * burst
	// The coarse clock hands out a tick's tokens at once, so the bucket must hold them.
	rules.ExactClock = rules.BurstNs < uint64(lagTicks*k.tick)
	rules.MaxBuckets = uint32(min(max(limit.MaxBuckets, 0), k.bucketCapacity()))
	rules.DropWhenFull = limit.DropWhenFull
	rules.Slip = uint32(max(limit.Slip, 0))
}

func (k *kernel) refillBuckets() {
	for i := range k.buckets {
		atomic.StoreUint64(&k.buckets[i].FullAt, 0)
	}
}

// freeFullBuckets frees them for other clients. While there is room it spares
// those that Limited lists. A query that races with it may get its token free.
func (k *kernel) freeFullBuckets() {
	now := uint64(process.Monotonic())
	roomy := atomic.LoadUint64(&k.state.Tracked) < uint64(k.rules[k.state.Rules].MaxBuckets)
	for i := overflowBuckets; i < len(k.buckets); i++ {
		bucket := &k.buckets[i]
		if atomic.LoadUint64(&bucket.Client) == 0 || atomic.LoadUint64(&bucket.FullAt) > now || roomy && k.refusals[i].recent(now) {
			continue
		}
		k.refusals[i] = bpfRefusals{}
		atomic.StoreUint64(&bucket.Client, 0)
		atomic.AddUint64(&k.state.Tracked, ^uint64(0))
	}
}

func (r *bpfRefusals) recent(now uint64) bool {
	return r.Count > 0 && r.LastAt+uint64(refusalRetention) > now
}

// Limited lists the clients that the kernel limited in the last 15 seconds, at
// most 100 of them, those with the most drops first. Clients that have no
// bucket of their own are counted in Stats only.
func (p *Program) Limited() []admit.Client {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return nil
	}
	var clients []admit.Client
	now, limit := uint64(process.Monotonic()), p.opts.Policy.Limit
	for _, r := range p.kernel.refusals[overflowBuckets:] {
		if !r.recent(now) {
			continue
		}
		addr, bits := r.Client.addr(), limit.IPv6Prefix
		if addr.Is4() {
			bits = limit.IPv4Prefix
		}
		clients = append(clients, admit.Client{Prefix: netip.PrefixFrom(addr, bits), Drops: r.Count})
	}
	slices.SortFunc(clients, func(a, b admit.Client) int { return cmp.Compare(b.Drops, a.Drops) })
	return clients[:min(len(clients), maxListed)]
}
