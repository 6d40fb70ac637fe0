package cache

import (
	"encoding/binary"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A step is stored in the form that docs/storage.md describes, in memory and on
// disk alike. A change to it needs a new format version.
const stepHeadLen = 15

type stepHead struct {
	storedAt, expires wire.Time
	rank              Rank
	rcode             wire.Rcode
	status            wire.Status
}

func readStepHead(value []byte) stepHead {
	storedAt := wire.Time(le.Uint64(value))
	return stepHead{storedAt, storedAt + wire.Time(le.Uint32(value[8:])), Rank(value[12]), wire.Rcode(value[13]), wire.Status(value[14])}
}

func (h stepHead) outranks(rank Rank, now wire.Time) bool { return h.rank > rank && h.expires > now }

func (h stepHead) beats(other stepHead) bool {
	return h.storedAt > other.storedAt || h.outranks(other.rank, other.storedAt)
}

func appendStep(dst []byte, name wire.Name, step *wire.AnswerStep, rank Rank) []byte {
	dst = le.AppendUint32(le.AppendUint64(dst, uint64(step.StoredAt)), uint32(max(step.Expires-step.StoredAt, 0)))
	dst = append(dst, byte(rank), byte(step.Rcode), byte(step.Status))
	if step.Cause == nil {
		dst = appendNumbers(dst, 0)
	} else {
		dst = append(appendNumbers(dst, int(step.Cause.Code)+1, len(step.Cause.Text)), step.Cause.Text...)
	}
	dst = appendNumbers(dst, len(step.Answer), len(step.Authority))
	for set := range step.Sets {
		owner := set.Name
		if owner == name {
			owner = ""
		}
		dst = append(appendNumbers(dst, len(owner)), owner...)
		dst = appendNumbers(dst, int(set.Type), int(set.TTL), len(set.Data), len(set.Sigs))
		for _, records := range [...][][]byte{set.Data, set.Sigs} {
			for _, data := range records {
				dst = append(appendNumbers(dst, len(data)), data...)
			}
		}
	}
	return dst
}

func appendNumbers(dst []byte, numbers ...int) []byte {
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, uint64(n))
	}
	return dst
}

// decodeStep returns a step that points into value.
func decodeStep(value []byte, name wire.Name) (wire.AnswerStep, bool) {
	if len(value) < stepHeadLen {
		return wire.AnswerStep{}, false
	}
	head, d := readStepHead(value), decoder{rest: value[stepHeadLen:]}
	step := wire.AnswerStep{Rcode: head.rcode, Status: head.status, StoredAt: head.storedAt, Expires: head.expires}
	if code := d.number(); code != 0 {
		step.Cause = &wire.Error{Code: wire.EDE(code - 1), Text: string(d.bytes())}
	}
	answers := d.count()
	sets := make([]wire.RRset, answers+d.count())
	for i := range sets {
		d.set(&sets[i], name)
	}
	step.Answer, step.Authority = sets[:answers:answers], sets[answers:]
	return step, !d.failed && len(d.rest) == 0
}

// A decoder gives zeros once it has failed, so that its caller checks only at the end.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		*d = decoder{failed: true}
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

// count reads the number of things that follow, each of a byte or more.
func (d *decoder) count() int {
	n := d.number()
	if n > uint64(len(d.rest)) {
		*d = decoder{failed: true}
		return 0
	}
	return int(n)
}

func (d *decoder) bytes() (b []byte) {
	n := d.count()
	b, d.rest = d.rest[:n:n], d.rest[n:]
	return b
}

func (d *decoder) set(set *wire.RRset, name wire.Name) {
	if owner := d.bytes(); len(owner) > 0 {
		name = wire.Name(owner)
	}
	set.Name, set.Type, set.Class, set.TTL = name, wire.Type(d.number()), wire.ClassIN, uint32(d.number())
	data := d.count()
	records := make([][]byte, data+d.count())
	for i := range records {
		records[i] = d.bytes()
	}
	set.Data, set.Sigs = records[:data:data], records[data:]
}
