package dnssec

// Limits on the work that a hostile zone can cause.
const (
	maxChecksPerSet     = 8
	maxKeysPerTag       = 2
	maxFailuresPerQuery = 16
	maxHashesPerQuery   = 600
	maxNSEC3Iterations  = 150 // costlier denials are insecure (RFC 9276 §3.2)
)

// A Budget counts the cryptographic work done for one client query. The zero
// value is a fresh budget. It is not safe for concurrent use.
type Budget struct {
	failures int // signature checks that failed
	hashes   int // names hashed for NSEC3
}

// Spent reports whether a limit on the whole query was reached. A failure after
// that point may say more about the query than about the data.
func (b *Budget) Spent() bool {
	return b.failures >= maxFailuresPerQuery || b.hashes >= maxHashesPerQuery
}
