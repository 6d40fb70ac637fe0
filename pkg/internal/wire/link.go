package wire

import "net/netip"

// Status is what DNSSEC says of data (RFC 4033 §5).
type Status uint8

// The four statuses. The values are stored on disk.
const (
	Indeterminate Status = iota // not validated, or under no trust anchor
	Insecure                    // provably unsigned
	Secure
	Bogus
)

func (s Status) String() string {
	return [...]string{"indeterminate", "insecure", "secure", "bogus"}[s&3]
}

// A Link is one route's answer about one name: the records asked for, a denial,
// or an alias, which leads to the next link of a chain.
type Link struct {
	Rcode     Rcode
	Answer    []RRset // the set asked for or a CNAME, after the DNAME that made it if any
	Authority []RRset // a denial's SOA; the NSEC or NSEC3 proof of a denial or a wildcard
	Status    Status
	Note      *Error // why the link is bogus, stale or synthesised

	Born    Time // the moment at which the TTLs hold
	Expires Time // the first moment at which the link may not be reused
	Static  bool // the TTLs do not count down: local or stale data
	Local   bool // we are the authority

	Route  Route
	Server netip.AddrPort // who sent it, if it was fetched just now and not taken from a cache
}

// Alias returns the name to go on with when the link answers a question of the
// given type with a CNAME.
func (l *Link) Alias(asked Type) (Name, bool) {
	if len(l.Answer) == 0 || asked == TypeCNAME || l.Rcode != NoError {
		return "", false
	}
	last := &l.Answer[len(l.Answer)-1]
	if last.Type != TypeCNAME {
		return "", false
	}
	return last.Target(), true
}

// Sets yields the sets of both sections, to be read or changed in place.
func (l *Link) Sets(yield func(*RRset) bool) {
	for _, section := range [...][]RRset{l.Answer, l.Authority} {
		for i := range section {
			if !yield(&section[i]) {
				return
			}
		}
	}
}

// RefreshAt returns when a popular link is to be fetched anew: in the last tenth
// of its life. It is 0 for a link that is too short-lived, or never ages.
func (l *Link) RefreshAt() Time {
	life := l.Expires - l.Born
	if l.Static || life < 2 {
		return 0
	}
	return l.Expires - max(life/10, 1)
}

// RefreshDue reports whether RefreshAt has come.
func (l *Link) RefreshDue(now Time) bool {
	at := l.RefreshAt()
	return at != 0 && now >= at
}
