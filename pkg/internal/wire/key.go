package wire

// A Key identifies an entry at any level of the cache. This file alone knows its
// layout: the name in lower case, then a suffix of the type in two bytes and a
// tag in one. Only class IN is cached. Keys are stored on disk.
type Key []byte

// The bits of a packed Answer's tag. Higher tags are the cache's own.
const (
	KeyDO = 1 << iota
	KeyCD
)

const (
	keySuffixLen = 3
	// MaxKeyLen bounds a Key.
	MaxKeyLen = MaxNameLen + keySuffixLen
)

// KeyBits returns the tag of a packed Answer.
func KeyBits(do, cd bool) (tag byte) {
	if do {
		tag |= KeyDO
	}
	if cd {
		tag |= KeyCD
	}
	return tag
}

// NewKey returns the key of a question.
func NewKey(name Name, typ Type, tag byte) Key {
	return AppendKey(make(Key, 0, len(name)+keySuffixLen), name, typ, tag)
}

// AppendKey is NewKey, in the memory of dst.
func AppendKey[N Name | []byte](dst []byte, name N, typ Type, tag byte) Key {
	return append(append(dst, name...), byte(typ>>8), byte(typ), tag)
}

// AppendKey appends the key of a query that is neither Malformed nor has a BadName.
func (q *Query) AppendKey(dst []byte) Key {
	return AppendKey(appendLower(dst, q.question[:len(q.question)-4]), Name(""), q.Type, KeyBits(q.DO, q.Flags.Has(CD)))
}

// CutKey splits a well-formed key off the start of b.
func CutKey(b []byte) (key Key, rest []byte, ok bool) {
	name, rest, ok := CutName(b)
	if !ok || len(rest) < keySuffixLen || string(b[:len(name)]) != string(name) {
		return nil, nil, false
	}
	return b[:len(name)+keySuffixLen], rest[keySuffixLen:], true
}

// Split returns the name, and the suffix as the number that the XDP program makes of a query.
func (k Key) Split() (name []byte, suffix uint32) {
	return k[:len(k)-keySuffixLen], uint32(k.Type())<<8 | uint32(k.Tag())
}

// JoinKey appends the key that Split took apart.
func JoinKey(dst, name []byte, suffix uint32) Key {
	return AppendKey(dst, name, Type(suffix>>8), byte(suffix))
}

// Name returns the name asked for.
func (k Key) Name() Name { return Name(k[:len(k)-keySuffixLen]) }

// Type returns the type asked for.
func (k Key) Type() Type { return Type(be16(k[len(k)-keySuffixLen:])) }

// Tag returns what sets the key apart from others of its name and type.
func (k Key) Tag() byte { return k[len(k)-1] }

// IsAnswer reports whether the key is that of a packed Answer.
func (k Key) IsAnswer() bool { return k.Tag() <= KeyDO|KeyCD }

// DO reports whether DNSSEC records are wanted.
func (k Key) DO() bool { return k.Tag()&KeyDO != 0 }

// CD reports whether data that failed validation is wanted.
func (k Key) CD() bool { return k.Tag()&KeyCD != 0 }
