package iterate

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const dnsPort = 53

// rootHints are the addresses of a to m.root-servers.net, as IANA publishes them.
var rootHints = func() (hints []netip.AddrPort) {
	for addr := range strings.FieldsSeq(`
		198.41.0.4      2001:503:ba3e::2:30
		170.247.170.2   2801:1b8:10::b
		192.33.4.12     2001:500:2::c
		199.7.91.13     2001:500:2d::d
		192.203.230.10  2001:500:a8::e
		192.5.5.241     2001:500:2f::f
		192.112.36.4    2001:500:12::d0d
		198.97.190.53   2001:500:1::53
		192.36.148.17   2001:7fe::53
		192.58.128.30   2001:503:c27::2:30
		193.0.14.129    2001:7fd::1
		199.7.83.42     2001:500:9f::42
		202.12.27.33    2001:dc3::35`) {
		hints = append(hints, netip.AddrPortFrom(netip.MustParseAddr(addr), dnsPort))
	}
	return hints
}()

// priming keeps the root servers' addresses current (RFC 8109). It runs in the
// background: the hints are good enough that no client need wait for it.
type priming struct {
	ctx     context.Context
	current atomic.Pointer[primed]
	lastTry atomic.Pointer[time.Time]
}

type primed struct {
	addrs   []netip.AddrPort
	expires time.Time
}

const (
	primingRetry    = 10 * time.Second
	primingAttempts = 4
)

func (it *Iterator) rootServers() []netip.AddrPort {
	if len(it.Roots) > 0 {
		return it.Roots
	}
	if current := it.priming.current.Load(); current != nil && time.Now().Before(current.expires) {
		return current.addrs
	}
	if last := it.priming.lastTry.Load(); (last == nil || time.Since(*last) >= primingRetry) && it.priming.lastTry.CompareAndSwap(last, new(time.Now())) {
		go it.prime()
	}
	return rootHints
}

// RootHints returns the built-in addresses of the root servers.
func RootHints() []netip.AddrPort { return slices.Clone(rootHints) }

func (it *Iterator) prime() {
	defer it.Panics.Catch(nil)
	hints := slices.Clone(rootHints)
	rand.Shuffle(len(hints), func(i, j int) { hints[i], hints[j] = hints[j], hints[i] })
	for range primingAttempts {
		i, state := it.Transport.Pick(hints)
		if state == upstream.Unusable {
			return
		}
		msg, err := it.Transport.Exchange(it.priming.ctx, upstream.Server{Addr: hints[i]}, upstream.Request{Question: wire.Ask(wire.Root, wire.TypeNS)})
		if err == nil && msg.Rcode == wire.NoError && msg.Flags.Has(wire.AA) && it.adoptRoots(msg) {
			return
		}
		hints = slices.Delete(hints, i, i+1)
	}
}

func (it *Iterator) adoptRoots(msg *wire.Message) bool {
	roots := scrub.OwnServers(msg, wire.Root, wire.Root)
	if roots == nil {
		return false
	}
	var addrs []netip.AddrPort
	for _, glue := range roots.Glue {
		for _, addr := range glue.Addrs() {
			if it.mayAsk(addr) {
				addrs = append(addrs, netip.AddrPortFrom(addr, dnsPort))
			}
		}
	}
	if len(addrs) > 0 {
		it.priming.current.Store(&primed{addrs, time.Now().Add(time.Duration(min(roots.NS.TTL, it.MaxTTL)) * time.Second)})
	}
	return len(addrs) > 0
}
