package process

import (
	"net"
	"net/netip"
	"slices"
)

// ListeningOn returns a test of whether a query to a server would reach one of our listen addresses.
func ListeningOn(listen []netip.AddrPort) func(server netip.AddrPort) bool {
	return func(server netip.AddrPort) bool {
		addr := server.Addr().Unmap().WithZone("")
		return slices.ContainsFunc(listen, func(own netip.AddrPort) bool {
			ours := own.Addr().Unmap().WithZone("")
			return own.Port() == server.Port() && ours.Is4() == addr.Is4() && (ours == addr || ours.IsUnspecified() && isHostAddr(addr))
		})
	}
}

func isHostAddr(addr netip.Addr) bool {
	if addr.IsLoopback() {
		return true
	}
	hostAddrs, _ := net.InterfaceAddrs() // a sandbox may hide the devices
	return slices.ContainsFunc(hostAddrs, func(a net.Addr) bool {
		subnet, ok := a.(*net.IPNet)
		return ok && subnet.IP.Equal(addr.AsSlice())
	})
}
