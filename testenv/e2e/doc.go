// Package e2e tests the shortstop binary as its clients and its operator see
// it, in the namespaces of package testenv. The tests skip without root.
//
// They cover what takes sockets, the kernel or the whole daemon. The logic of
// resolution is tested in memory and on a fake clock, in pkg/internal/resolver/resolve.
package e2e
