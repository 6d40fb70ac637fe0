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

// An AnswerStep is one route's answer about one name: the records asked for, a denial,
// or an alias, which leads to the next step of a chain.
type AnswerStep struct {
	Rcode     Rcode
	Answer    []RRset // the set asked for or a CNAME, after the DNAME that made it if any
	Authority []RRset // a denial's SOA; the NSEC or NSEC3 proof of a denial or a wildcard
	Status    Status
	Cause     *Error // why the step is bogus, stale or synthesised

	StoredAt Time // the moment at which the TTLs hold
	Expires  Time // the first moment at which the step may not be reused
	FixedTTL bool // the TTLs do not count down: local or stale data
	Local    bool // we are the authority
	Scoped   bool // it holds for some subnets only

	Route  Route
	Server netip.AddrPort // who sent it, if it was fetched just now and not taken from a cache
}

// Alias returns the name to go on with when the step answers a question of the
// given type with a CNAME.
func (s *AnswerStep) Alias(asked Type) (Name, bool) {
	if len(s.Answer) == 0 || asked == TypeCNAME || s.Rcode != NoError {
		return "", false
	}
	last := &s.Answer[len(s.Answer)-1]
	if last.Type != TypeCNAME {
		return "", false
	}
	return last.Target(), true
}

// Sets yields the sets of both sections, to be read or changed in place.
func (s *AnswerStep) Sets(yield func(*RRset) bool) {
	for _, section := range [...][]RRset{s.Answer, s.Authority} {
		for i := range section {
			if !yield(&section[i]) {
				return
			}
		}
	}
}

// RefreshAt returns when a popular step is to be fetched anew: in the last tenth
// of its life. It is 0 for a step that is too short-lived, or never ages.
func (s *AnswerStep) RefreshAt() Time {
	life := s.Expires - s.StoredAt
	if s.FixedTTL || life < 2 {
		return 0
	}
	return s.Expires - max(life/10, 1)
}

// RefreshDue reports whether RefreshAt has come.
func (s *AnswerStep) RefreshDue(now Time) bool {
	at := s.RefreshAt()
	return at != 0 && now >= at
}

// Route says which kind of route gave a step.
type Route uint8

// The routes.
const (
	RouteNone        Route = iota // the query was not routed: it failed a check
	RouteScript                   // a Lua script
	RouteLocal                    // localhost, local data, a special zone or the search list
	RouteBlock                    // a block list or RPZ
	RouteRule                     // a forward rule
	RouteForwardZone              // a forward zone below the root, or a stub zone
	RouteForward                  // the forward zone "."
	RouteIterate                  // iteration
)

// Remote reports whether the route asks other servers.
func (r Route) Remote() bool { return r >= RouteRule && r <= RouteIterate }
