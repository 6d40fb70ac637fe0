package wire

import "net/netip"

// A Query is a client's message. It points into the packet that it was parsed from.
type Query struct {
	ID    uint16
	Flags Flags
	Type  Type
	Class Class

	EDNS    bool
	DO      bool
	Version uint8
	UDPSize uint16 // at least MinUDPSize

	Subnet SubnetLimit

	// Malformed marks a message that can be read but not used: it has not exactly
	// one question, or more than one OPT record, or a bad one.
	Malformed bool
	// BadName marks a question whose name is too long or compressed.
	BadName bool

	question []byte // as sent; nil if Malformed or BadName leave none to echo
}

// Parse reads packet into q. It returns false for what deserves no reply: a
// message that can't be decoded, or is a reply itself.
func (q *Query) Parse(packet []byte) bool {
	if len(packet) < HeaderLen {
		return false
	}
	*q = Query{ID: be16(packet), Flags: Flags(be16(packet[2:])), UDPSize: MinUDPSize}
	w := walk(packet)
	if w.at > len(packet) {
		return false
	}
	if q.Malformed = be16(packet[4:]) != 1; !q.Malformed {
		q.Type, q.Class = Type(be16(packet[w.at-4:])), Class(be16(packet[w.at-2:]))
		if q.BadName = nameLen(packet[HeaderLen:w.at]) == 0; !q.BadName {
			q.question = packet[HeaderLen:w.at]
		}
	}
	for w.left > 0 {
		owner, additional := w.at, w.left <= int(be16(packet[10:]))
		if record := w.next(); record == nil {
			return false
		} else if record.typ() == TypeOPT {
			q.readOPT(record, additional && packet[owner] == 0)
		}
	}
	return w.at == len(packet) && !q.Flags.Has(QR)
}

func (q *Query) readOPT(record rawRecord, wellPlaced bool) {
	subnet, stray := findOption(record.data(), OptionSubnet, 0)
	if subnet != nil {
		q.Subnet = readSubnetLimit(subnet)
	}
	if q.EDNS || !wellPlaced || stray > 0 {
		q.Malformed = true
	}
	q.EDNS, q.DO = true, be16(record[6:])&ednsDO != 0
	q.Version = max(q.Version, record[5])
	q.UDPSize = max(be16(record[2:]), MinUDPSize)
}

// Standard reports whether the opcode is QUERY.
func (q *Query) Standard() bool { return q.Flags&opcodeBits == 0 }

// Detach moves what q needs of its packet to buf, or to new memory if that is too small.
func (q *Query) Detach(buf []byte) { q.question = append(buf[:0], q.question...) }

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
	ID        string // from the URL's path or the TLS server name; empty for none
}
