package wire

import (
	"encoding/binary"
	"math"
	"slices"
)

// PackOptions says how a chain is turned into an Answer.
type PackOptions struct {
	Now     Time
	DO      bool // include signatures and proofs
	HideTTL bool // send every TTL as 0
}

// Pack builds the answer to a question about name from the steps of its chain.
// The answer expires with the first of them, and no TTL that counts down runs out before.
func Pack(name Name, chain []AnswerStep, opts PackOptions) Answer {
	return *new(Packer).Pack(name, chain, opts)
}

// Pack is the function of that name, but its result is valid only until the next call.
func (p *Packer) Pack(name Name, chain []AnswerStep, opts PackOptions) *Answer {
	p.opts, p.base, p.targets, p.written = opts, HeaderLen+len(name)+4, p.targets[:0], p.written[:0]
	p.answer = Answer{
		Rcode: chain[len(chain)-1].Rcode, Flags: AD, StoredAt: opts.Now, Expires: math.MaxInt64,
		Records: p.answer.Records[:0], TTLOffsets: p.answer.TTLOffsets[:0],
	}
	p.remember(name, HeaderLen, len(name))
	if chain[0].Local {
		p.answer.Flags |= AA // the flag speaks of the first owner (RFC 1035 §4.1.1)
	}
	var cause *Error
	for i := range chain {
		step := &chain[i]
		p.answer.Expires = min(p.answer.Expires, step.Expires)
		if step.Status != Secure {
			p.answer.Flags &^= AD
		}
		if i == 0 || step.Route == RouteBlock || step.Route.Remote() && p.answer.Route != RouteBlock {
			p.answer.Route = step.Route
		}
		if urgency(step.Cause) > urgency(cause) {
			cause = step.Cause
		}
		for j := range step.Answer {
			p.answer.Answers += p.set(step, &step.Answer[j])
		}
	}
	if cause != nil {
		p.answer.Options = cause.option()
	}
	p.written = p.written[:0] // a set may stand in both sections
	for i := range chain {
		for j := range chain[i].Authority {
			if set := &chain[i].Authority[j]; opts.DO || set.Type == TypeSOA {
				p.answer.Authorities += p.set(&chain[i], set)
			}
		}
	}
	if p.base+len(p.answer.Records)+optLen > MaxMessageLen {
		p.answer = Failure(ServFail, Errorf(EDEOther, "the answer is longer than the %d bytes of a message", MaxMessageLen))
	}
	return &p.answer
}

// urgency ranks the causes of a chain, of which the reply carries one.
func urgency(cause *Error) int {
	switch {
	case cause == nil:
		return 0
	case cause.Code == EDEBlocked:
		return 3
	case cause.Code.IsStale():
		return 2
	default:
		return 1
	}
}

// A Packer keeps its buffers from one answer to the next.
type Packer struct {
	opts    PackOptions
	answer  Answer
	base    int // offset of the first record in a reply
	targets []target
	written []*RRset
}

// A target is a name in the reply that later names can point to.
type target struct {
	name   Name
	offset int
}

// maxTargets bounds the search that each name costs.
const maxTargets = 64

// set writes a set unless an earlier step brought it, and counts the records written.
func (p *Packer) set(step *AnswerStep, set *RRset) uint16 {
	if slices.ContainsFunc(p.written, func(s *RRset) bool { return s.Type == set.Type && s.Name == set.Name }) {
		return 0
	}
	p.written = append(p.written, set)
	ttl, ages := set.TTL, !step.FixedTTL && !p.opts.HideTTL
	if p.opts.HideTTL {
		ttl = 0
	} else if ages {
		ttl -= uint32(min(max(p.opts.Now-step.StoredAt, 0), Time(ttl)))
		p.answer.Expires = min(p.answer.Expires, p.opts.Now+Time(ttl))
	}
	for _, data := range set.Data {
		p.record(set, set.Type, ttl, ages, data)
	}
	if !p.opts.DO {
		return uint16(len(set.Data))
	}
	for _, sig := range set.Sigs {
		p.record(set, TypeRRSIG, ttl, ages, sig)
	}
	return uint16(len(set.Data) + len(set.Sigs))
}

func (p *Packer) record(set *RRset, typ Type, ttl uint32, ages bool, data []byte) {
	a := &p.answer
	p.name(set.Name)
	a.Records = binary.BigEndian.AppendUint16(a.Records, uint16(typ))
	a.Records = binary.BigEndian.AppendUint16(a.Records, uint16(set.Class))
	if ages {
		a.TTLOffsets = binary.BigEndian.AppendUint16(a.TTLOffsets, uint16(len(a.Records)))
	}
	a.Records = append(binary.BigEndian.AppendUint32(a.Records, ttl), 0, 0)
	start := len(a.Records)
	if shape := layoutOf(typ); shape.compress {
		a.Records, data = append(a.Records, data[:shape.head]...), data[shape.head:]
		for range shape.names {
			n := nameLen(data)
			p.name(Name(data[:n])) // not lower-cased: a suffix with capitals matches no owner and keeps them
			data = data[n:]
		}
	}
	a.Records = append(a.Records, data...)
	binary.BigEndian.PutUint16(a.Records[start-2:], uint16(len(a.Records)-start))
}

// name writes a name, ending in a pointer to the longest suffix written before.
func (p *Packer) name(name Name) {
	records, offset := p.answer.Records, p.base+len(p.answer.Records)
	for suffix := range name.Ancestors() {
		if i := slices.IndexFunc(p.targets, func(t target) bool { return t.name == suffix }); i >= 0 {
			spelt := len(name) - len(suffix)
			records = append(records, name[:spelt]...)
			p.answer.Records = binary.BigEndian.AppendUint16(records, pointerTag<<8|uint16(p.targets[i].offset))
			p.remember(name, offset, spelt)
			return
		}
	}
	p.answer.Records = append(p.answer.Records, name...)
	p.remember(name, offset, len(name))
}

// remember notes the suffixes of name that start within its first spelt bytes.
func (p *Packer) remember(name Name, offset, spelt int) {
	for suffix := range name.Ancestors() {
		at := len(name) - len(suffix)
		if suffix == Root || at >= spelt || offset+at > maxPointer || len(p.targets) == maxTargets {
			return
		}
		p.targets = append(p.targets, target{suffix, offset + at})
	}
}
