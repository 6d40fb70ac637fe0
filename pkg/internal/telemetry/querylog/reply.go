package querylog

import (
	"encoding/binary"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Summary is what the header of a reply says of its result.
type Summary struct {
	Rcode     wire.Rcode
	NoData    bool // NOERROR with no answer
	Truncated bool
}

// Summarise reads the header of a reply of ours.
func Summarise(reply []byte) Summary {
	flags, answers := wire.Flags(binary.BigEndian.Uint16(reply[2:])), binary.BigEndian.Uint16(reply[6:])
	const rcodeBits = 0xF
	return Summary{Rcode: wire.Rcode(flags & rcodeBits), NoData: flags&(wire.TC|rcodeBits) == 0 && answers == 0, Truncated: flags.Has(wire.TC)}
}

func (s Summary) String() string {
	switch {
	case s.Rcode != wire.NoError:
		return s.Rcode.String()
	case s.Truncated:
		return "TRUNCATED"
	case s.NoData:
		return "NOANSWER"
	}
	return s.Rcode.String()
}

// Question returns what a reply of ours answers, if it echoes a question.
func Question(reply []byte) (wire.Name, wire.Type, bool) {
	if binary.BigEndian.Uint16(reply[4:]) != 1 {
		return "", 0, false
	}
	name, rest, ok := wire.CutName(reply[wire.HeaderLen:])
	if !ok {
		return "", 0, false
	}
	return name, wire.Type(binary.BigEndian.Uint16(rest)), true
}
