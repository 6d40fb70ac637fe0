// Package local answers from data that the resolver holds itself: zones, single
// records, hosts files, localhost and the special zones.
//
// Each answer is one step of a chain; following a CNAME is the caller's job.
// Data never changes once built and is safe for concurrent use. Asking about a
// name that is not local allocates nothing.
package local
