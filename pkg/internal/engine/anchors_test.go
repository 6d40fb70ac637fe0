package engine

import (
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// A loneRoot is a root zone on loopback that holds all names, and an engine that resolves from it.
type loneRoot struct {
	*testing.T
	zone   *zone.Zone
	server *zone.Server
	cfg    *config.Config
	engine *Engine
}

func newLoneRoot(t *testing.T, keys ...zone.Key) *loneRoot {
	now := time.Now()
	r := &loneRoot{T: t, cfg: config.Default()}
	r.zone = zone.New(".", "www A 192.0.2.1", zone.Options{Keys: keys, Inception: now.AddDate(-1, 0, 0), Expiration: now.AddDate(1, 0, 0)})
	r.server = zone.NewServer(r.zone)
	listener, err := r.server.Listen(netip.MustParseAddrPort("127.0.0.1:0"))
	testenv.Check(t, err)
	r.cfg.RootServers, r.cfg.StateDir = []netip.AddrPort{listener.Addr}, t.TempDir()
	t.Cleanup(func() {
		r.stop()
		testenv.Check(t, listener.Close())
	})
	return r
}

func (r *loneRoot) stop() {
	if r.engine != nil {
		testenv.Check(r, r.engine.Close())
	}
}

func (r *loneRoot) restart() {
	r.stop()
	var err error
	r.engine, err = New(r.cfg, Options{Logger: slog.New(slog.DiscardHandler)})
	testenv.Check(r, err)
}

func (r *loneRoot) lookup() wire.Status {
	_, status := r.engine.Lookup(r.Context(), wire.MustName("www"), wire.TypeA, false)
	return status
}

// seenSince stores the anchors of a resolver that trusted the zone's first key,
// and has seen all of its keys since some days ago.
func (r *loneRoot) seenSince(days int) {
	first, err := wire.FromRRs(r.zone.Keys()[0].DS("."))
	testenv.Check(r, err)
	tracker, err := dnssec.NewAnchorTracker(first, nil)
	testenv.Check(r, err)
	keys, err := wire.FromRRs(r.zone.RRset(".", dns.TypeDNSKEY)...)
	testenv.Check(r, err)
	tracker.Observe(&keys[0], wire.Time(time.Now().AddDate(0, 0, -days).Unix()))
	state, err := tracker.MarshalBinary()
	testenv.Check(r, err)
	data, err := store.OpenData(edit.Path(r.cfg))
	testenv.Check(r, err)
	testenv.Check(r, data.SetAnchors(state))
	testenv.Check(r, data.Close())
}

// step publishes keys, restarts, and checks what a name's status is then.
func (r *loneRoot) step(what string, want wire.Status, keys ...zone.Key) {
	r.Helper()
	r.zone.SetKeys(keys...)
	r.restart()
	_, err := r.engine.Flush(cache.Everything)
	testenv.Check(r, err)
	if got := r.lookup(); got != want {
		r.Fatalf("%s: the name is %s, want %s", what, got, want)
	}
}

func TestRootKeyRollSurvivesRestarts(t *testing.T) {
	old, next := zone.NewKey(dns.ECDSAP256SHA256), zone.NewKey(dns.ECDSAP256SHA256)
	r := newLoneRoot(t, old, next.Standby())
	r.cfg.Cache.Persist = false
	r.seenSince(31)
	r.step("the new key signs before it was seen after its hold-down", wire.Bogus, next)
	r.step("the hold-down is over", wire.Secure, old, next.Standby())
	r.step("the new key signs", wire.Secure, old.Standby(), next)
	r.step("the old key is trusted still", wire.Secure, old, next.Standby())
	r.step("the old key is revoked", wire.Secure, old.Revoked(), next)
	r.step("the old key is gone", wire.Secure, next)
	r.step("a thief has the old key", wire.Bogus, old)
}

func TestNewRootKeyWaitsOutItsHoldDown(t *testing.T) {
	old, next := zone.NewKey(dns.ECDSAP256SHA256), zone.NewKey(dns.ECDSAP256SHA256)
	r := newLoneRoot(t, old, next.Standby())
	r.cfg.Cache.Persist = false
	r.seenSince(29)
	r.step("both are published", wire.Secure, old, next.Standby())
	r.step("the new key signs too soon", wire.Bogus, old.Standby(), next)
}

func TestClockStepFlushesTheCaches(t *testing.T) {
	r := newLoneRoot(t, zone.NewKey(dns.ECDSAP256SHA256))
	r.seenSince(0)
	r.restart()
	r.lookup()
	for step, flushes := range map[time.Duration]bool{time.Second: false, -time.Second: false, time.Hour: true, -time.Hour: true} {
		r.server.Log.Reset()
		r.engine.clockStepped(step)
		if status := r.lookup(); status != wire.Secure || (r.server.Log.Count("www.", 0) > 0) != flushes {
			t.Errorf("after a step of %v the name is %s, and the server saw %v", step, status, r.server.Log.Queries())
		}
	}
}
