package fastpath

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// maxEntries bounds Options.Entries.
const maxEntries = 3_000_000

// Options configures a Program.
type Options struct {
	Entries int // answers held in the kernel
	// Listen is where the daemon takes UDP queries. A wildcard stands for all of
	// the host's addresses of its own IP version.
	Listen   []netip.AddrPort
	Policy   admit.Policy
	EDNSSize uint16

	// PinDir is a folder on a BPF file system, which is mounted if need be.
	PinDir string
	// Linger is how long the program answers after the daemon's last sign of
	// life. With 0, nothing is pinned and the program ends with the process.
	Linger time.Duration

	Logger *slog.Logger // may be nil

	// OnRefresh is told of the first hit on a stored answer at or after its
	// Refresh time, and OnHit of the hits that ReportHits asks for. Either may
	// be nil. They run on one goroutine, should not block, and may keep the key.
	OnRefresh func(wire.Key)
	OnHit     func(Hit)
}

// A Program is the loaded XDP program with its maps and attachments.
type Program struct {
	opts   Options // Policy, EDNSSize and PinDir are guarded by mu
	log    *slog.Logger
	kernel *kernel
	store  *store

	stopping    chan struct{}
	hostChanges *os.File // a netlink socket
	workers     sync.WaitGroup
	stopOnce    sync.Once

	hostIsStale atomic.Bool // reading it has failed, as for want of descriptors

	mu          sync.Mutex
	closed      bool
	host        *host
	publishedAt time.Time
	cleanedAt   time.Time
	links       map[string]*deviceLink // by device name
	configured  []string               // see SetConfigured
	unlockDir   func()                 // nil until the maps are pinned
	pinFolder   *os.File               // see HoldPinDir
}

var errClosed = errors.New("the XDP program is unloaded")

// Load loads the program, attached to nothing yet. This is the only step that
// needs capabilities on every kernel.
func Load(opts Options) (*Program, error) {
	if opts.Entries < 1 || opts.Entries > maxEntries {
		return nil, fmt.Errorf("the kernel can't hold %d answers (set xdp.cache_entries to between 1 and %d)", opts.Entries, maxEntries)
	}
	layout := layoutFor(opts.Entries)
	k, err := loadKernel(layout, opts.Policy.Limit.MaxBuckets)
	if err != nil {
		return nil, err
	}
	p := &Program{
		opts: opts, log: cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		kernel: k, store: newStore(layout, k),
		stopping: make(chan struct{}), cleanedAt: time.Now(), links: map[string]*deviceLink{},
	}
	if err := p.start(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Configure puts a new policy and EDNS size in force, both at once. After an
// error the old ones stay.
func (p *Program) Configure(policy admit.Policy, ednsSize uint16) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return errClosed
	}
	if err := p.publish(p.host, policy, ednsSize); err != nil {
		return err
	}
	if old, limit := p.opts.Policy.Limit, policy.Limit; old.QueriesPerSecond != limit.QueriesPerSecond || old.Burst != limit.Burst {
		p.kernel.refillBuckets() // a debt means nothing at another rate
	}
	if room := p.kernel.bucketCapacity(); policy.Limit.MaxBuckets > room {
		p.log.Warn("the kernel tracks fewer clients than rate_limit.max_buckets until the next start", "clients", room)
	}
	p.opts.Policy, p.opts.EDNSSize = policy, ednsSize
	return nil
}

// Offer hands the kernel a copy of the answer to key, in place of an older one.
// While there is room the answer enters at once; after that, only if the key
// was offered not long before. Offer neither allocates nor calls the kernel.
func (p *Program) Offer(key wire.Key, a *wire.Answer) { p.store.offer(key, a, false) }

// OfferNew is Offer for an answer that may never be asked for again. While such
// answers come in floods, it only replaces an older one.
func (p *Program) OfferNew(key wire.Key, a *wire.Answer) { p.store.offer(key, a, true) }

// Delete takes out the answer to key.
func (p *Program) Delete(key wire.Key) { p.store.delete(key) }

// Remove takes out the answers that match, or all if match is nil. Of an answer it shows
// the records and their number. match must neither keep its arguments nor call the Program.
func (p *Program) Remove(match func(wire.Key, *wire.Answer) bool) { p.store.remove(match) }

// Close detaches from all devices and unloads the program.
func (p *Program) Close() error { return p.stop((*deviceLink).detach) }

// Leave is Close for a daemon that expects a successor: the program stays on the
// devices where it is pinned, and answers for Options.Linger.
func (p *Program) Leave() error { return p.stop((*deviceLink).closeLink) }

func (p *Program) stop(release func(*deviceLink) error) error {
	var errs []error
	p.stopOnce.Do(func() {
		close(p.stopping)
		p.hostChanges.Close() // may be nil
		p.kernel.events.Close()
		p.kernel.eventFile.Close()
		p.workers.Wait()

		p.mu.Lock()
		defer p.mu.Unlock()
		p.closed = true
		p.kernel.renewLease(p.opts.Linger)
		for _, dl := range p.links {
			errs = append(errs, release(dl))
		}
		clear(p.links)
		p.releaseMaps()
		p.store.close()
		errs = append(errs, p.kernel.close())
	})
	return errors.Join(errs...)
}
