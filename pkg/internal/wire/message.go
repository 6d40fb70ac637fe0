// Package wire holds the DNS data types that every other part shares, and
// their wire format.
//
// Record data stays in wire form, with names expanded. A record that we have no
// need to interpret is therefore carried as it came, and an odd one can't fail
// the message around it. Parsing a client's query and writing the reply from a
// packed Answer allocate nothing.
package wire

import (
	"encoding/binary"
	"errors"
	"slices"
)

// A Question names the data that is wanted.
type Question struct {
	Name  Name
	Type  Type
	Class Class
}

// NewQuestion returns a question in class IN.
func NewQuestion(name Name, typ Type) Question { return Question{name, typ, ClassIN} }

func (q Question) String() string { return q.Name.String() + " " + q.Type.String() }

// AuthorityName returns the name whose zone holds the answer: a DS record belongs to the
// parent's side of a zone cut.
func (q Question) AuthorityName() Name {
	if q.Type == TypeDS {
		return q.Name.Parent()
	}
	return q.Name
}

// AppendQuery appends a query for an upstream server. With an ednsSize above 0
// it has an OPT record that asks for DNSSEC records.
func AppendQuery(dst []byte, id uint16, flags Flags, q Question, ednsSize uint16) []byte {
	dst = slices.Grow(dst, HeaderLen+len(q.Name)+4+optLen)
	dst = appendHeader(dst, id, flags, 1, 0, 0, min(ednsSize, 1))
	dst = appendQuestion(dst, q)
	if ednsSize > 0 {
		dst = appendOPT(dst, ednsSize, ednsDO, nil)
	}
	return dst
}

func appendQuestion(dst []byte, q Question) []byte {
	dst = binary.BigEndian.AppendUint16(append(dst, q.Name...), uint16(q.Type))
	return binary.BigEndian.AppendUint16(dst, uint16(q.Class))
}

func appendHeader(dst []byte, id uint16, flags Flags, questions, answers, authorities, additionals uint16) []byte {
	for _, word := range [...]uint16{id, uint16(flags), questions, answers, authorities, additionals} {
		dst = binary.BigEndian.AppendUint16(dst, word)
	}
	return dst
}

// A Message is a decoded reply. In its sections, an RRSIG whose records are
// absent makes a set with Sigs and no Data.
type Message struct {
	ID             uint16
	Flags          Flags
	Rcode          Rcode
	Question       Question // zero if the reply has none
	EDNS           bool
	HasScope       bool // it echoes the query's Subnet; see ReadEcho
	SubnetRejected bool // the server gave this reply only when asked again without the subnet
	Scope          uint8
	Cause          *Error // the sender's Extended DNS Error

	Answer, Authority, Additional []RRset

	// Malformed lists the records left out because their data lacks its type's shape.
	Malformed []Question
}

var (
	errCutShort = errors.New("message is cut short")
	errNotReply = errors.New("message is not the reply to one standard query")
)

// ParseReply decodes a reply, and may keep packet. Of a truncated one it reads
// only header and question. Only records of the question's class are kept.
func ParseReply(packet []byte) (*Message, error) {
	if len(packet) < HeaderLen {
		return nil, errCutShort
	}
	m := &Message{ID: be16(packet), Flags: Flags(be16(packet[2:]))}
	m.Rcode = Rcode(m.Flags & rcodeBits)
	if m.Flags&(QR|opcodeBits) != QR || be16(packet[4:]) > 1 {
		return nil, errNotReply
	}
	if len(packet) == HeaderLen && m.Rcode != NoError && m.Rcode != NXDomain {
		return m, nil // servers that reject a query may send its header back, counts and all
	}
	r := reader{msg: packet, at: HeaderLen}
	if be16(packet[4:]) == 1 {
		name, fixed, err := r.owner(4)
		if err != nil {
			return nil, err
		}
		m.Question = Question{name, Type(be16(fixed)), Class(be16(fixed[2:]))}
	}
	if m.Flags.Has(TC) {
		return m, nil
	}
	r.question = m.Question.Name
	group := newGrouper(int(be16(packet[6:])) + int(be16(packet[8:])) + int(be16(packet[10:])))
	for i, section := range [...]*[]RRset{&m.Answer, &m.Authority, &m.Additional} {
		for range be16(packet[6+2*i:]) {
			if section == &m.Additional && r.at == len(packet) {
				break // some forwarders copy the query's count, but not its OPT record
			}
			if err := r.record(m, &group); err != nil {
				return nil, err
			}
		}
		*section = group.endSection()
	}
	return m, nil
}

type reader struct {
	msg []byte
	at  int
	// Most owners end the question or repeat their neighbour, and share its memory.
	question, lastName Name
	expanded           []byte // holds the RDATA that has names
}

// owner reads a name and the fixed fields after it.
func (r *reader) owner(fixedLen int) (Name, []byte, error) {
	if end := r.at + 2 + fixedLen; end <= len(r.msg) && r.question != "" && be16(r.msg[r.at:]) == pointerTag<<8|HeaderLen {
		r.at = end
		return r.question, r.msg[end-fixedLen : end], nil // the usual owner
	}
	var buf [MaxNameLen]byte
	name, at, err := expandName(buf[:0], r.msg, r.at)
	if err != nil {
		return "", nil, err
	}
	if r.at = at + fixedLen; r.at > len(r.msg) {
		return "", nil, errCutShort
	}
	name = appendLower(name[:0], name)
	if suffix := r.question[max(len(r.question)-len(name), 0):]; string(name) == string(suffix) {
		r.lastName = suffix
	} else if string(name) != string(r.lastName) {
		r.lastName = Name(name)
	}
	return r.lastName, r.msg[at:r.at], nil
}

func (r *reader) record(m *Message, group *grouper) error {
	name, fixed, err := r.owner(recordFixedLen)
	if err != nil {
		return err
	}
	typ, class, ttl := Type(be16(fixed)), Class(be16(fixed[2:])), be32(fixed[4:])
	start := r.at
	if r.at += int(be16(fixed[8:])); r.at > len(r.msg) {
		return errCutShort
	}
	switch {
	case typ == TypeOPT && !m.EDNS:
		m.EDNS, m.Cause = true, errorIn(r.msg[start:r.at])
		m.Rcode |= Rcode(ttl>>24) << 4
	case typ != TypeOPT && class == m.Question.Class:
		if data, ok := expandData(&r.expanded, r.msg, start, r.at, typ, class); ok {
			group.add(name, typ, class, saneTTL(ttl), data)
		} else {
			m.Malformed = append(m.Malformed, Question{name, typ, class})
		}
	}
	return nil
}
