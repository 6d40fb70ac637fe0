package upstream

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A query is a message as it was sent.
type query struct {
	packet  []byte
	nameLen int
	subnet  wire.Subnet
}

const (
	typeAndClassLen = 4
	// maxQueryLen has room for the longest question and an OPT record with a subnet.
	maxQueryLen = wire.HeaderLen + wire.MaxNameLen + typeAndClassLen + 11 + wire.MaxSubnetOptionLen
)

// errStray marks a packet that is not the reply. It must not end the wait, or
// anyone who could reach our port could make a query fail.
var errStray = errors.New("not the reply to this query")

func (q query) id() uint16 { return binary.BigEndian.Uint16(q.packet) }

// decode returns the message in packet if it replies to q, and does not keep
// packet. If cut is set, the datagram was longer than packet.
func (q query) decode(packet []byte, cut bool) (*wire.Message, error) {
	const qrAndOpcode, standardReply = 0xF8, 0x80
	if len(packet) < wire.HeaderLen || binary.BigEndian.Uint16(packet) != q.id() || packet[2]&qrAndOpcode != standardReply {
		return nil, errStray
	}
	truncated, questions := wire.Flags(binary.BigEndian.Uint16(packet[2:])).Has(wire.TC), binary.BigEndian.Uint16(packet[4:])
	if questions == 0 || len(packet) == wire.HeaderLen {
		return decodeBare(packet, truncated)
	}
	if questions != 1 || !q.isEchoedBy(packet) {
		return nil, errStray
	}
	if cut {
		return nil, errOversized
	}
	if truncated {
		return nil, errTruncated
	}
	reply, err := wire.ParseReply(bytes.Clone(packet))
	if err != nil {
		return nil, errMalformed
	}
	if !q.subnet.ReadEcho(packet, reply) {
		return nil, errWrongSubnet
	}
	return reply, nil
}

// decodeBare reads a reply without a question. It may turn the query down, but
// can say nothing about any name.
func decodeBare(packet []byte, truncated bool) (*wire.Message, error) {
	if truncated {
		return nil, errTruncated
	}
	reply, err := wire.ParseReply(bytes.Clone(packet))
	if err != nil {
		return nil, errStray
	}
	switch reply.Rcode {
	case wire.FormErr, wire.ServFail, wire.NotImp, wire.Refused, wire.BadVers:
		reply.Answer, reply.Authority, reply.Additional = nil, nil, nil
		return reply, nil
	default:
		return nil, errStray
	}
}

// isEchoedBy reports whether packet has q's question, with the name in any letter case.
func (q query) isEchoedBy(packet []byte) bool {
	nameEnd := wire.HeaderLen + q.nameLen
	end := nameEnd + typeAndClassLen
	if len(packet) < end {
		return false
	}
	for at := wire.HeaderLen; at < nameEnd; at++ {
		ours, theirs := q.packet[at], packet[at]
		if theirs != ours && (ours < 'a' || ours > 'z' || theirs != ours-'a'+'A') {
			return false
		}
	}
	return bytes.Equal(packet[nameEnd:end], q.packet[nameEnd:end])
}
