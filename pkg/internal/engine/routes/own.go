package routes

import (
	"net"
	"net/netip"
	"slices"
)

// ListeningOn returns the Builder.IsOwn of a resolver with the given listen addresses.
func ListeningOn(listen []netip.AddrPort) func(netip.AddrPort) bool {
	return func(server netip.AddrPort) bool {
		addr := server.Addr().Unmap()
		return slices.ContainsFunc(listen, func(own netip.AddrPort) bool {
			if own.Port() != server.Port() || own.Addr().Is4() != addr.Is4() {
				return false
			}
			return own.Addr() == addr || own.Addr().IsUnspecified() && isLocal(addr)
		})
	}
}

func isLocal(addr netip.Addr) bool {
	if addr.IsLoopback() {
		return true
	}
	assigned, _ := net.InterfaceAddrs()
	return slices.ContainsFunc(assigned, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && prefix.Addr() == addr.WithZone("")
	})
}
