package admit

import (
	"net/netip"
	"time"
)

// A Policy says who may ask, and how often.
type Policy struct {
	Allow []Rule // the longest match decides; a client that matches none is denied
	Limit Limit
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
