package wire

import "net/netip"

// Transport says how a query arrived.
type Transport uint8

// The transports.
const (
	UDP Transport = iota
	TCP
	TLS
	HTTPS
	QUIC
)

func (t Transport) String() string {
	return [...]string{UDP: "udp", TCP: "tcp", TLS: "tls", HTTPS: "https", QUIC: "quic"}[t]
}

// A Client says where a query came from, and how.
type Client struct {
	Addr      netip.AddrPort // never IPv4 in IPv6
	Transport Transport
}
