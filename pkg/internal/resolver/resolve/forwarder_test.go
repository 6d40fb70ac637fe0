package resolve_test

import (
	"context"
	"net/netip"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

var forwarderAddr = netip.MustParseAddr("192.0.2.153")

type forwarderFunc func(context.Context, wire.Question) (*dns.Msg, error)

func (answer forwarderFunc) exchange(ctx context.Context, q wire.Question) (*wire.Message, error) {
	reply, err := answer(ctx, q)
	if err != nil {
		return nil, err
	}
	packet, err := reply.Pack()
	if err != nil {
		return nil, err
	}
	return wire.ParseReply(packet)
}

// newGroup returns a group of one server, which is asked once.
func (r *rig) newGroup(answer forwarderFunc) config.Group {
	group := r.cfg.NewGroup(config.Server{Host: forwarderAddr.String(), Port: 53})
	r.net.forwarder, group.Retries = answer, 0
	return group
}

func (r *rig) forwardRule(match string, first bool, answer forwarderFunc) {
	r.cfg.ForwardRules = []config.ForwardRule{{Match: match, Group: r.newGroup(answer)}}
	r.cfg.ForwardRules[0].First = first
}

// forwardAll sends all names to a forwarder that asks the right server at once.
func (r *rig) forwardAll(validate, noCache bool) {
	group := r.newGroup(func(ctx context.Context, q wire.Question) (*dns.Msg, error) {
		packet, err := r.tree.Exchange(ctx, r.tree.ServerOf(q.AuthorityName().String()).Addrs[0], true, wire.AppendQuery(nil, 1, 0, q, 1232))
		if err != nil {
			return nil, err
		}
		reply := new(dns.Msg)
		return reply, reply.Unpack(packet)
	})
	group.Validate, group.Cache = validate, !noCache
	r.cfg.ForwardZones = map[string]config.Group{".": group}
}

func TestKeysAreCachedWhateverTheForwarderSays(t *testing.T) {
	simulate(t, func(r *rig) {
		r.forwardAll(true, true)
		r.askA("www.alg13.example.").gives(sampleAddr).secure(true)
		r.tree.Log.Reset()
		r.askA("www.alg13.example.").gives(sampleAddr).secure(true)
		r.saw(&r.tree.Log, 1, "", 0)
		r.ask("alg13.example.", dns.TypeDNSKEY) // but no client's answer is
		r.saw(&r.tree.Log, 1, "alg13.example.", dns.TypeDNSKEY)
	})
}

func TestNoKeyIsFetchedTwiceEvenIfNoneCanBeCached(t *testing.T) {
	simulate(t, func(r *rig) {
		r.forwardAll(true, false)
		r.tree.EachServer(func(s *zone.Server) { s.SetHooks(zone.Delay(100 * time.Millisecond)) })
		pending := r.send("alias.alg13.example.", dns.TypeA)
		r.engine().Cache.Apply(cache.Flush(cache.Everything), nil)
		(<-pending).gives(sampleAddr).secure(true)
		for _, q := range r.tree.Log.Queries() {
			r.saw(&r.tree.Log, 1, q.Name, q.Type)
		}
	})
}

func TestForwardersNSRecordsBesideNoData(t *testing.T) {
	type nsCase struct {
		zone, owner string
		recursed    bool
		isNoData    bool
	}
	simulateEach(t, map[string]nsCase{
		"the zone's own":           {"corp.example.", "corp.example.", true, true},
		"those of a zone above":    {"corp.example.", "example.", true, true},
		"those of a zone below":    {".", "corp.example.", true, true},
		"the root's, for the root": {".", ".", true, true},
		"a referral to the root":   {"corp.example.", ".", true, false},
		"without recursion":        {".", "corp.example.", false, false},
	}, func(r *rig, c nsCase) {
		group := r.newGroup(func(_ context.Context, q wire.Question) (*dns.Msg, error) {
			reply := new(dns.Msg).SetReply(new(dns.Msg).SetQuestion(q.Name.String(), uint16(q.Type)))
			reply.RecursionAvailable, reply.Ns = c.recursed, zone.Parse(".", c.owner+" NS ns.corp.example.")
			return reply, nil
		})
		r.cfg.ForwardZones = map[string]config.Group{c.zone: group}
		if got := r.ask("host.corp.example.", dns.TypeAAAA); c.isNoData {
			got.check(got.Rcode == dns.RcodeSuccess && len(got.Answer)+len(got.Ns) == 0, "no data")
		} else {
			got.fails("refer")
		}
	})
}
