package leases

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// ttl is short, since a lease may be given up at any time.
const ttl = 60

// A Source is leases, and the domain of their names.
type Source struct {
	Leases []Lease
	Domain wire.Name
}

// A Table is the leases whose names are served. It never changes.
type Table struct {
	// Records is nil if there are none.
	Records *local.Records
	// Expires is when the first of them ends, or zero for never.
	Expires time.Time
	// Refused describes some of the names that are not served.
	Refused []string

	names  map[netip.Addr]wire.Name
	owners map[claim]string
}

// A claim is for one family, since nothing tells that a MAC address and a DUID are of the same host.
type claim struct {
	name wire.Name
	is4  bool
}

var (
	hostLabel = regexp.MustCompile(`^[a-zA-Z0-9]([a-zA-Z0-9_-]{0,61}[a-zA-Z0-9])?$`)
	// Other hosts trust these names with their traffic.
	reserved = []string{"wpad", "isatap", "localhost"}
)

// nameOf accepts one label, which the DHCP server may have put in the domain already.
func nameOf(host string, domain wire.Name) (wire.Name, bool) {
	label, rest, _ := strings.Cut(strings.TrimSuffix(host, "."), ".")
	if !hostLabel.MatchString(label) || rest != "" && !strings.EqualFold(rest+".", domain.String()) {
		return "", false
	}
	name, err := wire.ParseName(strings.ToLower(label) + "." + domain.String())
	return name, err == nil
}

type candidate struct {
	*Lease
	claim
	owner string
}

// NewTable gives out the names of current leases, except those that are configured. Of two hosts
// that want a name, the one that had it in previous keeps it; else the first gets it.
func NewTable(sources []Source, previous *Table, configured func(wire.Name) bool, now time.Time) *Table {
	t := &Table{names: map[netip.Addr]wire.Name{}, owners: map[claim]string{}}
	candidates := t.candidates(sources, configured, now)
	for _, c := range candidates {
		if _, taken := t.owners[c.claim]; !taken || previous != nil && previous.owners[c.claim] == c.owner {
			t.owners[c.claim] = c.owner
		}
	}
	addrs := map[wire.Name][]netip.Addr{}
	for _, c := range candidates {
		if t.owners[c.claim] != c.owner {
			t.refuse(c.Lease, "another lease has it")
			continue
		}
		if addrs[c.name] = append(addrs[c.name], c.Addr); t.names[c.Addr] == "" {
			t.names[c.Addr] = c.name
		}
		if !c.Expires.IsZero() && (t.Expires.IsZero() || c.Expires.Before(t.Expires)) {
			t.Expires = c.Expires
		}
	}
	if len(addrs) > 0 {
		t.Records = local.RecordsOf(t.sets(addrs, configured))
	}
	return t
}

func (t *Table) candidates(sources []Source, configured func(wire.Name) bool, now time.Time) (all []candidate) {
	for _, source := range sources {
		for i := range source.Leases {
			lease := &source.Leases[i]
			switch name, valid := nameOf(lease.Host, source.Domain); {
			case !lease.current(now):
			case !valid:
				t.refuse(lease, "it is not one label of a host name in "+source.Domain.String())
			case slices.Contains(reserved, name.Label()):
				t.refuse(lease, "it is reserved")
			case configured(name):
				t.refuse(lease, "it is configured")
			case lease.Owner == "":
				all = append(all, candidate{lease, claim{name, lease.Addr.Is4()}, lease.Addr.String()})
			default:
				all = append(all, candidate{lease, claim{name, lease.Addr.Is4()}, lease.Owner})
			}
		}
	}
	return all
}

// sets are in an order that does not depend on that of the files.
func (t *Table) sets(addrs map[wire.Name][]netip.Addr, configured func(wire.Name) bool) (sets []wire.RRset) {
	const maxAddrs = 32 // of a name, so that its answer stays small
	for _, name := range slices.Sorted(maps.Keys(addrs)) {
		slices.SortFunc(addrs[name], netip.Addr.Compare)
		var v4, v6 [][]byte
		for _, addr := range slices.Compact(addrs[name]) {
			if addr.Is4() {
				v4 = append(v4, addr.AsSlice())
			} else {
				v6 = append(v6, addr.AsSlice())
			}
			if reverse := local.ReverseName(addr); t.names[addr] == name && !configured(reverse) {
				sets = append(sets, wire.NewRRset(reverse, wire.TypePTR, ttl, []byte(name)))
			}
		}
		sets = append(sets, wire.NewRRset(name, wire.TypeA, ttl, v4[:min(len(v4), maxAddrs)]...), wire.NewRRset(name, wire.TypeAAAA, ttl, v6[:min(len(v6), maxAddrs)]...))
	}
	return sets
}

func (t *Table) refuse(lease *Lease, why string) {
	if len(t.Refused) < maxProblems {
		t.Refused = append(t.Refused, fmt.Sprintf("%s may not have the name %+.80q: %s", lease.Addr, lease.Host, why))
	}
}

// NameOf returns the name of the host that holds an address.
func (t *Table) NameOf(addr netip.Addr) (wire.Name, bool) {
	name, ok := t.names[addr]
	return name, ok
}

// Equal reports whether two tables serve the same names.
func (t *Table) Equal(other *Table) bool {
	return t.Records.Hash() == other.Records.Hash() && maps.Equal(t.owners, other.owners) && maps.Equal(t.names, other.names)
}
