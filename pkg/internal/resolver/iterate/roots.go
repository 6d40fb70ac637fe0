package iterate

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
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

// roots keeps the root servers' addresses current (RFC 8109). It does so in the
// background: the hints are good enough that no client need wait for it.
type roots struct {
	ctx     context.Context
	given   *delegation // the configured addresses, else the hints
	current atomic.Pointer[primed]
	lastTry atomic.Pointer[time.Time]
}

type primed struct {
	*delegation
	expires time.Time
}

func rootServedBy(addrs []netip.AddrPort) *delegation {
	return &delegation{AnswerStep: wire.AnswerStep{Expires: Forever}, zone: wire.Root, addrs: slices.Clip(addrs)}
}

const (
	primingRetry    = 10 * time.Second
	primingAttempts = 4
)

func (it *Iterator) rootDelegation(now time.Time) *delegation {
	r := &it.roots
	if len(it.Roots) > 0 {
		return r.given
	}
	if current := r.current.Load(); current != nil && now.Before(current.expires) {
		return current.delegation
	}
	if last := r.lastTry.Load(); (last == nil || now.Sub(*last) >= primingRetry) && r.lastTry.CompareAndSwap(last, new(now)) {
		go it.prime()
	}
	return r.given
}

// RootHints returns the built-in addresses of the root servers.
func RootHints() []netip.AddrPort { return slices.Clone(rootHints) }

func (it *Iterator) prime() {
	defer it.Panics.Catch(nil)
	hints := slices.Clone(rootHints)
	rand.Shuffle(len(hints), func(i, j int) { hints[i], hints[j] = hints[j], hints[i] })
	for range primingAttempts {
		i, state := it.Transport.Pick(hints, time.Now())
		if state == upstream.Unusable {
			return
		}
		msg, err := upstream.Ask(it.roots.ctx, it.Transport, upstream.Server{Addr: hints[i]}, upstream.Request{Question: wire.NewQuestion(wire.Root, wire.TypeNS)})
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
		addrs = it.appendServers(addrs, glue.Addrs())
	}
	if len(addrs) > 0 {
		it.roots.current.Store(&primed{rootServedBy(addrs), time.Now().Add(time.Duration(min(roots.NS.TTL, it.MaxTTL)) * time.Second)})
	}
	return len(addrs) > 0
}
