package fastpath

import (
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// rulesGrace is far longer than a packet takes, so the last one to use a copy of
// the rules is done with it by then.
const rulesGrace = 10 * time.Millisecond

// A ruleTrees is the part of the rules that is looked up by address.
type ruleTrees struct {
	nodes      rangeTrees
	ipv4, ipv6 bpfFamily
	devices    uint32
}

func (p *Program) buildTrees(h *host, policy admit.Policy) (ruleTrees, error) {
	var trees rangeTrees
	clients := newClientClasses(policy, h)
	family := func(lowest netip.Addr, bits int) bpfFamily {
		return bpfFamily{
			ClientMask: prefixMask(lowest, bits),
			Endpoints:  trees.buildExact(h.endpoints(p.opts.Listen, lowest.Is4())),
			Clients:    trees.build(clients.boundaries(lowest), clients.leafAt),
		}
	}
	ipv4 := family(netip.IPv4Unspecified(), policy.Limit.IPv4Prefix)
	ipv6 := family(netip.IPv6Unspecified(), policy.Limit.IPv6Prefix)
	devices := trees.buildExact(h.deviceLeaves())
	if len(trees) > int(bpfLayoutTREE_NODES) {
		return ruleTrees{}, fmt.Errorf("allow, views, rate_limit.exempt and the listen addresses make %d ranges, and the XDP program holds %d (merge prefixes, or set xdp.mode to off)",
			len(trees), bpfLayoutTREE_NODES)
	}
	return ruleTrees{trees, ipv4, ipv6, devices}, nil
}

// Check reports whether Configure would take a policy.
func (p *Program) Check(policy admit.Policy) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, err := p.buildTrees(p.host, policy)
	return err
}

// publish writes the rules into the copy that is not in force, then swaps the two.
func (p *Program) publish(h *host, policy admit.Policy, ednsSize uint16) error {
	trees, err := p.buildTrees(h, policy)
	if err != nil {
		return err
	}
	time.Sleep(rulesGrace - time.Since(p.publishedAt))
	k := p.kernel
	spare := 1 - k.state.Rules
	rules := &k.rules[spare]
	copy(rules.Nodes[:], trees.nodes)
	rules.Ipv4, rules.Ipv6, rules.Devices, rules.EdnsSize = trees.ipv4, trees.ipv6, trees.devices, ednsSize
	k.setLimit(rules, policy)
	atomic.StoreUint32(&k.state.Rules, spare)
	p.publishedAt = time.Now()
	return nil
}

var (
	// oddSources are not the address of any one host, and get no reply from us.
	oddSources = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("255.255.255.255/32"),
		netip.MustParsePrefix("::/128"), netip.MustParsePrefix("ff00::/8"),
	}
	loopbacks = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
)

// clientClasses says all that the program needs to know of a source address.
type clientClasses struct {
	allow       bart.Table[bool]
	exempt, odd bart.Lite
	views       bart.Table[bpfLeaf]
	noView      bpfLeaf // for the clients outside those
	prefixes    []netip.Prefix
}

func newClientClasses(policy admit.Policy, h *host) *clientClasses {
	odd := slices.Concat(oddSources, h.broadcasts)
	c := &clientClasses{noView: leafIf(!policy.Limit.Enabled, bpfLeafCLIENT_EXEMPT), prefixes: slices.Concat(odd, loopbacks, policy.Limit.Exempt)}
	for _, rule := range policy.Allow {
		c.allow.Insert(rule.Prefix, !rule.Deny)
		c.prefixes = append(c.prefixes, rule.Prefix)
	}
	for _, prefix := range policy.Limit.Exempt {
		c.exempt.Insert(prefix)
	}
	for _, view := range policy.Views {
		c.noView |= viewLeaf(wire.DefaultView)
		for _, prefix := range view.Clients {
			c.views.Insert(prefix, viewLeaf(view.ID)|leafIf(!view.Enabled, bpfLeafCLIENT_EXEMPT))
		}
		c.prefixes = append(c.prefixes, view.Clients...)
	}
	for _, prefix := range odd {
		c.odd.Insert(prefix)
	}
	return c
}

// boundaries lists where the class may change, among the addresses of lowest's IP version.
func (c *clientClasses) boundaries(lowest netip.Addr) []treeKey {
	keys := []treeKey{{addr: lowest}}
	for _, prefix := range c.prefixes {
		if !prefix.IsValid() || prefix.Addr().Is4() != lowest.Is4() {
			continue
		}
		keys = append(keys, treeKey{addr: prefix.Masked().Addr()})
		if after := lastAddr(prefix).Next(); after.IsValid() {
			keys = append(keys, treeKey{addr: after})
		}
	}
	return keys
}

func (c *clientClasses) leafAt(at treeKey) bpfLeaf {
	if allowed, _ := c.allow.Lookup(at.addr); !allowed {
		return 0
	}
	view, inView := c.views.Lookup(at.addr)
	return bpfLeafCLIENT_ALLOWED | view | leafIf(!inView, c.noView) |
		leafIf(c.exempt.Contains(at.addr), bpfLeafCLIENT_EXEMPT) |
		leafIf(c.odd.Contains(at.addr), bpfLeafCLIENT_ODD) |
		leafIf(slices.ContainsFunc(loopbacks, func(p netip.Prefix) bool { return p.Contains(at.addr) }), bpfLeafCLIENT_LOOPBACK)
}

func viewLeaf(view wire.View) bpfLeaf { return bpfLeaf(view) * bpfLeafCLIENT_VIEW }

func leafIf(condition bool, bit bpfLeaf) bpfLeaf {
	if condition {
		return bit
	}
	return 0
}
