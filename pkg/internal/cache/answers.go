package cache

import (
	"encoding/binary"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The layout of a packed answer. It never leaves memory, and ends as cutLocal says.
const (
	answerExpiresAt = 0
	answerLifeAt    = 8  // seconds from StoredAt to Expires
	answerLeadAt    = 12 // seconds from Refresh to Expires; 0 for no Refresh
	answerWordsAt   = 16 // rcode, flags, the two counts, the lengths of Records and TTLOffsets
	answerRouteAt   = 28
	answerHeadLen   = 29
)

var le = binary.LittleEndian

func appendAnswer(dst []byte, a *wire.Answer) []byte {
	var lead wire.Time
	if a.Refresh != 0 {
		lead = a.Expires - a.Refresh
	}
	dst = le.AppendUint64(dst, uint64(a.Expires))
	dst = le.AppendUint32(le.AppendUint32(dst, uint32(a.Expires-a.StoredAt)), uint32(lead))
	for _, word := range [...]uint16{uint16(a.Rcode), uint16(a.Flags), a.Answers, a.Authorities, uint16(len(a.Records)), uint16(len(a.TTLOffsets))} {
		dst = le.AppendUint16(dst, word)
	}
	dst = append(dst, byte(a.Route))
	return append(append(append(dst, a.Records...), a.TTLOffsets...), a.Options...)
}

// viewAnswer makes a point into value.
func viewAnswer(a *wire.Answer, value []byte) {
	a.Expires = wire.Time(le.Uint64(value[answerExpiresAt:]))
	a.StoredAt, a.Refresh = a.Expires-wire.Time(le.Uint32(value[answerLifeAt:])), 0
	if lead := le.Uint32(value[answerLeadAt:]); lead != 0 {
		a.Refresh = a.Expires - wire.Time(lead)
	}
	value, _ = cutLocal(value)
	words, body := value[answerWordsAt:answerRouteAt], value[answerHeadLen:]
	a.Route = wire.Route(value[answerRouteAt])
	a.Rcode, a.Flags = wire.Rcode(le.Uint16(words)), wire.Flags(le.Uint16(words[2:]))
	a.Answers, a.Authorities = le.Uint16(words[4:]), le.Uint16(words[6:])
	records, offsets := int(le.Uint16(words[8:])), int(le.Uint16(words[10:]))
	a.Records, a.TTLOffsets, a.Options = body[:records], body[records:records+offsets], body[records+offsets:]
}

// A Hit is what came of looking for a packed answer.
type Hit uint8

// The outcomes of AppendReply.
const (
	Miss       Hit = iota
	Fresh          // the reply was appended
	RefreshDue     // as Fresh, and this caller alone is to start a prefetch
)

// AppendReply appends the reply to q if the answer under key is cached; the
// other arguments are those of wire.Answer.AppendReply. It allocates nothing.
func (c *Cache) AppendReply(dst []byte, key wire.Key, q *wire.Query, now wire.Time, limit int, ednsSize uint16) ([]byte, Hit) {
	firstUse := false
	s, hash := c.lock(key)
	defer func() {
		if s.Unlock(); firstUse {
			c.touchSteps(key)
		}
	}()
	e := s.find(hash, key)
	if e == nil {
		return dst, Miss
	}
	answer, hit := &s.scratch, Fresh
	if viewAnswer(answer, e.value()); now >= answer.Expires {
		return dst, Miss
	}
	firstUse = e.touch()
	if answer.Refresh != 0 && now >= answer.Refresh {
		le.PutUint32(e.value()[answerLeadAt:], 0)
		answer.Refresh, hit = 0, RefreshDue
	}
	if kernel := c.kernel.Load(); kernel != nil {
		(*kernel).Offer(e.key(), answer)
	}
	return answer.AppendReply(dst, q, now, limit, ednsSize), hit
}

// UseAnswer counts a hit that the kernel cache has served, and shows visit the packed
// answer if there is one. visit runs under a lock, and may not keep the answer.
func (c *Cache) UseAnswer(key wire.Key, visit func(*wire.Answer)) {
	defer c.touchSteps(key)
	s, hash := c.lock(key)
	defer s.Unlock()
	if e := s.find(hash, key); e != nil {
		e.touch()
		viewAnswer(&s.scratch, e.value())
		visit(&s.scratch)
	}
}

// touchSteps keeps the first step of a popular answer, which no hit reads, for
// when it is needed stale or on disk.
func (c *Cache) touchSteps(answer wire.Key) {
	var buf [wire.MaxKeyLen]byte
	name, _ := answer.Split()
	for _, typ := range [...]wire.Type{answer.Type(), AnyType} {
		key := wire.AppendKey(buf[:0], name, typ, byte(Data))
		if c.touch(key); answer.View() != wire.AllViews {
			c.touch(key.In(answer.View()))
		}
	}
}

func (c *Cache) touch(key wire.Key) {
	s, hash := c.lock(key)
	defer s.Unlock()
	if e := s.find(hash, key); e != nil {
		e.touch()
	}
}

// PutAnswer stores a packed answer and offers it to the kernel cache. local has
// the names that local data answered for on the way to it.
func (c *Cache) PutAnswer(epoch *Epoch, key wire.Key, answer *wire.Answer, local ...wire.Name) {
	c.putAnswer(epoch, key, answer, local, false)
}

// RestoreAnswer is PutAnswer for a key that came from the journal.
func (c *Cache) RestoreAnswer(epoch *Epoch, key wire.Key, answer *wire.Answer, local ...wire.Name) {
	c.putAnswer(epoch, key, answer, local, true)
}

func (c *Cache) putAnswer(epoch *Epoch, key wire.Key, answer *wire.Answer, local []wire.Name, restored bool) {
	if answer.Expires <= answer.StoredAt {
		return
	}
	buf := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	*buf = c.appendLocal(appendAnswer(append((*buf)[:0], key...), answer), local)

	s, hash := c.lock(key)
	defer s.Unlock()
	if !epoch.acceptsAnswer(key, answer) {
		return
	}
	isNew := !restored && s.find(hash, key) == nil
	if journal := c.journal.Load(); journal != nil && isNew {
		(*journal).Append(key.Name(), key)
	}
	s.put(hash, key, (*buf)[len(key):])
	kernel := c.kernel.Load()
	switch {
	case kernel == nil:
	case len(local) > 0 && s.find(hash, key) == nil: // there was no room for it
		(*kernel).Delete(key)
	case isNew:
		(*kernel).OfferNew(key, answer)
	default:
		(*kernel).Offer(key, answer)
	}
}

// SetKernelCache starts to feed m, first with the answers that are cached already.
func (c *Cache) SetKernelCache(m KernelCache) {
	c.kernel.Store(&m)
	now := wire.Now()
	c.eachShard(func(s *shard) {
		for e := range s.all {
			if !e.key().IsAnswer() {
				continue
			}
			if viewAnswer(&s.scratch, e.value()); now < s.scratch.Expires {
				m.Offer(e.key(), &s.scratch)
			}
		}
	})
}
