package fastpath

import (
	"bytes"
	"encoding/binary"
	"math"
	"sync/atomic"
	"unsafe"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	wordLen    = 8
	lineLen    = int(bpfLayoutLINE)
	maxReply   = int(bpfLayoutMAX_REPLY)
	headerSize = int(unsafe.Sizeof(bpfSlot{}))

	// What a reply holds beside the name, the records and the options.
	replyOverhead = wire.HeaderLen + 4 + optLen
	optLen        = 11
)

// A slot is one answer in the kernel's memory; see struct slot in bpf/maps.h.
// Only the holder of its shard's lock may use it.
type slot struct {
	bpfSlot
	// data reaches into the next slots, unless this one is of the largest class.
	data [bpfLayoutSLOT_DATA]byte
}

func padded(n int) int { return (n + wordLen - 1) &^ (wordLen - 1) }

func (s *slot) free() bool { return s.Expires == 0 }

func (s *slot) name() []byte { return s.data[:bytes.IndexByte(s.data[:], 0)+1] }

func (s *slot) appendKey(dst []byte) wire.Key { return wire.JoinKey(dst, s.name(), s.Question) }

// answers returns the number of records in the answer section, and the records of both sections.
func (s *slot) answers() (count uint16, records []byte) {
	var sent [2]byte
	binary.NativeEndian.PutUint16(sent[:], s.Answers)
	return binary.BigEndian.Uint16(sent[:]), s.data[padded(len(s.name())):][:s.RecordsLen]
}

// edit makes the program discard whatever it reads of the slot during change.
func (s *slot) edit(change func()) {
	atomic.AddUint32(&s.Version, 1)
	change()
	atomic.AddUint32(&s.Version, 1)
}

// A slotContent is what a slot is to hold, built outside the kernel's memory.
type slotContent struct {
	header bpfSlot
	data   []byte

	reply [maxReply]byte
	buf   [bpfLayoutSLOT_DATA]byte
}

// servable reports whether the program could send the answer as the daemon would.
func servable(name []byte, a *wire.Answer) bool {
	return a.Expires > max(a.StoredAt, 0) &&
		replyOverhead+len(name)+len(a.Records)+len(a.Options) <= maxReply &&
		len(a.TTLOffsets)/2 <= int(bpfLayoutMAX_TTLS) &&
		bytes.IndexByte(name, 0) == len(name)-1 // the program ends a name at its first zero
}

// fill encodes a servable answer. Header and body are cut from the daemon's own
// reply to a query that wants everything, so the two can't come to differ.
func (c *slotContent) fill(key wire.Key, hash uint64, a *wire.Answer) {
	query := wire.Query{Flags: wire.RD | wire.AD, EDNS: true, DO: key.DO()}
	if key.CD() {
		query.Flags |= wire.CD
	}
	reply := a.AppendReply(c.reply[:0], &query, a.StoredAt, maxReply, 0)
	body := reply[wire.HeaderLen:]
	name, question := key.Split()

	c.header = bpfSlot{
		Hash: uint32(hash), Question: question,
		StoredAt: seconds(a.StoredAt), Expires: seconds(expiry(a)), Refresh: math.MaxUint32,
		Flags:       binary.NativeEndian.Uint16(reply[2:]),
		Answers:     binary.NativeEndian.Uint16(reply[6:]),
		Authorities: binary.NativeEndian.Uint16(reply[8:]),
		RecordsLen:  uint16(len(a.Records)), BodyLen: uint16(len(body)), TtlCount: uint8(len(a.TTLOffsets) / 2),
	}
	if a.Refresh != 0 {
		c.header.Refresh = seconds(a.Refresh)
	}
	c.data = append(appendPadded(appendPadded(c.buf[:0], name), body), a.TTLOffsets...)
}

func appendPadded(dst, src []byte) []byte {
	var zeros [wordLen]byte
	return append(append(dst, src...), zeros[:padded(len(src))-len(src)]...)
}

// expiry ends an answer before a TTL would have to stop at 0, which the program does not do.
func expiry(a *wire.Answer) wire.Time {
	expires := a.Expires
	for i := 0; i < len(a.TTLOffsets); i += 2 {
		ttl := binary.BigEndian.Uint32(a.Records[binary.BigEndian.Uint16(a.TTLOffsets[i:]):])
		expires = min(expires, a.StoredAt+wire.Time(ttl)+1)
	}
	return max(expires, 1) // 0 marks a free slot
}

func seconds(t wire.Time) uint32 { return uint32(min(max(t, 0), math.MaxUint32)) }

// headerFor returns the new header, with the fields that outlast an answer taken from s.
func (c *slotContent) headerFor(s *slot) bpfSlot {
	header := c.header
	header.Version, header.Reported, header.Uses = s.Version, s.Reported, s.Uses
	return header
}

func (c *slotContent) equals(s *slot) bool {
	return c.headerFor(s) == s.bpfSlot && bytes.Equal(c.data, s.data[:len(c.data)])
}

func (c *slotContent) writeTo(s *slot) {
	s.edit(func() {
		s.bpfSlot = c.headerFor(s)
		copy(s.data[:], c.data)
	})
}

// A secret keys the hash of bpf/maps.h, which this one must equal.
type secret [bpfLayoutNAME_WORDS + 1]uint64

func (s *secret) hash(key wire.Key) uint64 {
	name, question := key.Split()
	sum := hashTerm(uint64(question), s[len(s)-1])
	for i := 0; i*wordLen < len(name); i++ {
		var word [wordLen]byte
		copy(word[:], name[i*wordLen:])
		sum += hashTerm(binary.LittleEndian.Uint64(word[:]), s[i])
	}
	sum = (sum ^ sum>>32) * 0x9e3779b97f4a7c15
	return sum ^ sum>>32
}

func hashTerm(word, secret uint64) uint64 {
	return uint64(uint32(word+secret)) * uint64(uint32(word>>32+secret>>32))
}

func hashBelow(hash uint64, n int) int { return int(hash >> 32 * uint64(n) >> 32) }
