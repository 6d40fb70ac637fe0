// Package release tests that this build keeps what earlier releases gave their
// users: the names that programs are written against, and the stored files.
//
// Only a release adds to testdata. With a checkout of it, as root:
//
//	go test ./testenv/release -record /path/to/checkout
package release
