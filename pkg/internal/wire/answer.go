package wire

import "encoding/binary"

// An Answer is the part of a reply that is the same for all clients that ask
// with one Key. The daemon and the kernel both build their replies from it.
type Answer struct {
	Rcode       Rcode
	Flags       Flags // AA, and AD if the answer is secure
	Answers     uint16
	Authorities uint16
	Route       Route // of the step that was blocked, else of the last from another server, else of the first

	StoredAt Time // the moment at which the TTLs in Records hold
	Expires  Time // the first moment at which the answer may not be sent from a cache
	Refresh  Time // a hit from this moment on asks for a prefetch; 0 if none does

	// Records is both sections, compressed for a place right after the question.
	Records []byte
	// TTLOffsets lists, as big-endian 16-bit offsets into Records, the TTLs that count down.
	TTLOffsets []byte
	// Options is the data of the reply's OPT record.
	Options []byte
}

// Failure returns an answer without records. The cause may be nil.
func Failure(rcode Rcode, cause *Error) Answer {
	return Answer{Rcode: rcode, Options: cause.option()}
}

// Cause returns the answer's Extended DNS Error, or nil.
func (a *Answer) Cause() *Error { return errorIn(a.Options) }

// AppendReply appends the reply to q as of now. One longer than limit is sent
// with TC and no records. ednsSize is the size that we advertise.
//
// The XDP program does the same in bpf/reply.h; a property test holds the two equal.
func (a *Answer) AppendReply(dst []byte, q *Query, now Time, limit int, ednsSize uint16) []byte {
	flags := QR | RA | q.Flags&(opcodeBits|RD|CD) | a.Flags | Flags(a.Rcode)&rcodeBits
	if !q.DO && !q.Flags.Has(AD) {
		flags &^= AD
	}
	size, options, opts := HeaderLen+len(q.question)+len(a.Records), a.Options, uint16(0)
	if q.EDNS {
		size, opts = size+optLen, 1
	}
	if size+len(options) > limit {
		options = nil // the first thing to go (RFC 8914 §3)
	}
	questions := uint16(min(len(q.question), 1))
	if size > limit {
		dst = append(appendHeader(dst, q.ID, flags|TC, questions, 0, 0, opts), q.question...)
	} else {
		dst = append(appendHeader(dst, q.ID, flags, questions, a.Answers, a.Authorities, opts), q.question...)
		dst = a.appendRecords(dst, now)
	}
	if !q.EDNS {
		return dst
	}
	ttl := uint32(a.Rcode>>4) << 24
	if q.DO {
		ttl |= ednsDO
	}
	return appendOPT(dst, ednsSize, ttl, options)
}

func (a *Answer) appendRecords(dst []byte, now Time) []byte {
	dst = append(dst, a.Records...)
	if now > a.StoredAt {
		records, age := dst[len(dst)-len(a.Records):], uint32(now-a.StoredAt)
		for i := 0; i < len(a.TTLOffsets); i += 2 {
			ttl := records[be16(a.TTLOffsets[i:]):]
			binary.BigEndian.PutUint32(ttl, be32(ttl)-min(age, be32(ttl)))
		}
	}
	return dst
}

// Message decodes the answer to key as of now.
func (a *Answer) Message(key Key, now Time) (*Message, error) {
	q := Query{EDNS: true, DO: true}
	q.question = appendQuestion(nil, NewQuestion(key.Name(), key.Type()))
	return ParseReply(a.AppendReply(nil, &q, now, MaxMessageLen, MinUDPSize))
}
