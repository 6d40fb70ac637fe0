package fastpath

import (
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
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
)

func bucketStarts(maxBuckets int) int {
	return bucketSlack * min(max(maxBuckets, minBucketCapacity), maxBucketCapacity)
}

func (k *kernel) bucketCapacity() int { return int(k.state.Buckets) / bucketSlack }

// ratesOf returns the rate of each view, by its number.
func (k *kernel) ratesOf(policy admit.Policy) (rates [wire.LastView + 1]bpfRate) {
	rateOf := func(limit admit.Limit) (rate bpfRate) {
		burst := uint64(max(limit.Burst, 1))
		rate.TokenNs = uint64(max(min(float64(time.Second)/limit.QueriesPerSecond, maxDebt/float64(burst)), 1))
		rate.BurstNs = rate.TokenNs * burst
		// The coarse clock hands out a tick's tokens at once, so the bucket must hold them.
		rate.ExactClock = rate.BurstNs < uint64(lagTicks*k.tick)
		// A debt means nothing at another rate, so each has buckets of its own.
		rate.Salt = maphash.Comparable(rateSeed, rate)
		return rate
	}
	rates[wire.AllViews], rates[wire.DefaultView] = rateOf(policy.Limit), rateOf(policy.Limit)
	for i := range policy.Views {
		rates[policy.Views[i].ID] = rateOf(policy.LimitOf(&policy.Views[i]))
	}
	return rates
}

var rateSeed = maphash.MakeSeed()

func (k *kernel) setLimit(rules *bpfRules, policy admit.Policy) {
	limit := policy.Limit
	rules.Rates, rules.RefuseDenied = k.ratesOf(policy), policy.RefuseDenied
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
	return admit.Worst(clients)
}
