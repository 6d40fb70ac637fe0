package listen

import (
	"encoding/binary"
	"math"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The little that the encrypted transports must know about a message.
const (
	optionKeepalive = 11 // RFC 7828
	optionPadding   = 12 // RFC 7830
	optionHeaderLen = 4
	paddingBlock    = 468 // for replies (RFC 8467)
	recordFixedLen  = 10  // type, class, TTL and length
	soaMinimumLen   = 4
)

func be16(b []byte) int { return int(binary.BigEndian.Uint16(b)) }

// records yields each record of a message without its name, until one is cut short.
func records(msg []byte, yield func(typ wire.Type, record []byte) (more bool)) {
	if len(msg) < wire.HeaderLen {
		return
	}
	at := wire.HeaderLen
	for questions := be16(msg[4:]); questions > 0 && at < len(msg); questions-- {
		at = endOfName(msg, at) + 4
	}
	for range be16(msg[6:]) + be16(msg[8:]) + be16(msg[10:]) {
		start := endOfName(msg, at)
		if at = start + recordFixedLen; at > len(msg) {
			return
		}
		if at += be16(msg[at-2:]); at > len(msg) || !yield(wire.Type(be16(msg[start:])), msg[start:at]) {
			return
		}
	}
}

func endOfName(msg []byte, at int) int {
	const pointer = 0xC0
	for at < len(msg) && msg[at] != 0 {
		if msg[at] >= pointer {
			return at + 2
		}
		at += 1 + int(msg[at])
	}
	return at + 1
}

// findOPT returns a message's OPT record, from its type on, or nil.
func findOPT(msg []byte) (opt []byte) {
	records(msg, func(typ wire.Type, record []byte) bool {
		if typ == wire.TypeOPT {
			opt = record
		}
		return opt == nil
	})
	return opt
}

func hasOption(msg []byte, code int) bool {
	opt := findOPT(msg)
	for at := recordFixedLen; at+optionHeaderLen <= len(opt); at += optionHeaderLen + be16(opt[at+2:]) {
		if be16(opt[at:]) == code {
			return true
		}
	}
	return false
}

// pad extends in place a reply that ends in its OPT record, as ours do.
func pad(reply []byte) []byte {
	opt, least := findOPT(reply), len(reply)+optionHeaderLen
	if opt == nil || &opt[len(opt)-1] != &reply[len(reply)-1] || least > wire.MaxMessageLen {
		return reply
	}
	fill := min((least+paddingBlock-1)/paddingBlock*paddingBlock, wire.MaxMessageLen) - least
	binary.BigEndian.PutUint16(opt[recordFixedLen-2:], uint16(len(opt)-recordFixedLen+optionHeaderLen+fill))
	reply = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(reply, optionPadding), uint16(fill))
	return append(reply, make([]byte, fill)...)
}

// freshness returns for how many seconds an HTTP cache may keep a reply (RFC 8484 §5.1).
func freshness(reply []byte) uint32 {
	least := uint32(math.MaxUint32)
	records(reply, func(typ wire.Type, record []byte) bool {
		if typ != wire.TypeOPT {
			least = min(least, binary.BigEndian.Uint32(record[4:]))
		}
		if typ == wire.TypeSOA {
			least = min(least, binary.BigEndian.Uint32(record[len(record)-soaMinimumLen:]))
		}
		return true
	})
	if least > math.MaxInt32 {
		return 0
	}
	return least
}
