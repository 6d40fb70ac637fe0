package admit

import (
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Policy says who may ask, and how often.
type Policy struct {
	Allow []Rule // the longest match decides; a client that matches none is denied
	Limit Limit
	Views []View // the longest match decides; a client that matches none is in the default view
	// RefuseDenied has a client outside Allow told so. The kernel then passes its queries up.
	RefuseDenied bool
	// Proxies may send PROXY headers, and Forwarders X-Forwarded-For. Neither concerns the kernel.
	Proxies, Forwarders []netip.Prefix
}

// A View is a group of clients with answers and a rate of their own.
type View struct {
	ID      wire.View
	Clients []netip.Prefix
	// These take the place of Limit's.
	Enabled          bool
	QueriesPerSecond float64
	Burst            int
}

// LimitOf returns the limit on the clients of a view.
func (p *Policy) LimitOf(view *View) Limit {
	limit := p.Limit
	limit.Enabled, limit.QueriesPerSecond, limit.Burst = view.Enabled, view.QueriesPerSecond, view.Burst
	return limit
}

// A Rule allows or denies a prefix.
type Rule struct {
	Prefix netip.Prefix
	Deny   bool
}

// A Limit describes the token bucket that each client has for UDP.
type Limit struct {
	Enabled          bool
	QueriesPerSecond float64
	Burst            int
	Exempt           []netip.Prefix

	MaxBuckets      int
	CleanupInterval time.Duration // how often full buckets are forgotten
	DropWhenFull    bool          // else untracked clients share hashed overflow buckets

	IPv4Prefix, IPv6Prefix int // the leading bits that make one client
	Slip                   int // every Nth limited query gets TC instead of silence; 0 for none
}
