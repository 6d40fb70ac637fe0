package wire

import (
	"encoding/binary"
	"math"
)

// skipName returns the offset after the name at msg[at:], or one past msg's end.
func skipName(msg []byte, at int) int {
	for ; at < len(msg); at += 1 + int(msg[at]) {
		if msg[at] == 0 {
			return at + 1
		}
		if msg[at] >= pointerTag {
			return at + 2
		}
		if msg[at] > maxLabelLen {
			break
		}
	}
	return len(msg) + 1
}

// A walker steps over the records of a message in place, and decodes none.
type walker struct {
	msg  []byte
	at   int // past the end of msg once something was cut short
	left int // records, by the header's counts
}

// walk returns a walker at the first record of a message that has a header.
func walk(msg []byte) walker {
	w := walker{msg, HeaderLen, int(be16(msg[6:])) + int(be16(msg[8:])) + int(be16(msg[10:]))}
	for n := be16(msg[4:]); n > 0 && w.at <= len(msg); n-- {
		w.at = skipName(msg, w.at) + 4
	}
	return w
}

// next returns a whole record from its type on, or nil if there is none.
func (w *walker) next() rawRecord {
	if w.left == 0 {
		return nil
	}
	start := skipName(w.msg, w.at)
	if w.at = start + recordFixedLen; w.at <= len(w.msg) {
		w.at += int(be16(w.msg[w.at-2:]))
	}
	if w.left--; w.at > len(w.msg) {
		return nil
	}
	return w.msg[start:w.at]
}

// A rawRecord is a record's type, class, TTL, length and data, as they are in a message.
type rawRecord []byte

func (r rawRecord) typ() Type    { return Type(be16(r)) }
func (r rawRecord) ttl() []byte  { return r[4:8] }
func (r rawRecord) data() []byte { return r[recordFixedLen:] }

// A rawMessage is a message that may be cut short anywhere.
type rawMessage []byte

func (m rawMessage) records(yield func(rawRecord) bool) {
	if len(m) >= HeaderLen {
		w := walk(m)
		for r := w.next(); r != nil && yield(r); r = w.next() {
		}
	}
}

// AgeReply lowers the TTLs of a message in place, as far as it can be read.
func AgeReply(msg []byte, age uint32) {
	for r := range rawMessage(msg).records {
		if ttl := saneTTL(be32(r.ttl())); r.typ() != TypeOPT {
			binary.BigEndian.PutUint32(r.ttl(), ttl-min(age, ttl))
		}
	}
}

// MaxAge returns for how many seconds an HTTP cache may keep a reply (RFC 8484 §5.1).
func MaxAge(reply []byte) uint32 {
	least := uint32(math.MaxUint32)
	for r := range rawMessage(reply).records {
		if r.typ() != TypeOPT {
			least = min(least, be32(r.ttl()))
		}
		if r.typ() == TypeSOA {
			least = min(least, be32(r[len(r)-4:])) // its MINIMUM
		}
	}
	return saneTTL(least)
}
