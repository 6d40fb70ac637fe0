package wire

// A Key identifies an entry at any level of the cache. This file alone knows its
// layout: the name in lower case, the type in two bytes, and a tag in one. Only
// class IN is cached. Keys are stored on disk.
//
// The key of one view's entry has viewMark and the view less one before the tag,
// and keyInView in the tag, so that it can be read from either end.
type Key []byte

// The bits of a packed Answer's tag. Higher tags are the cache's own.
const (
	KeyDO = 1 << iota
	KeyCD
)

// A View is the number of a group of clients with a policy of their own.
type View uint16

// The numbers of views.
const (
	AllViews    View = 0 // for what is the same in all, and for everything while there are no views
	DefaultView View = 1
	LastView    View = 256
)

const (
	keySuffixLen, viewLen = 3, 2
	viewMark, keyInView   = 0xFF, 0x80
	// MaxKeyLen bounds a Key.
	MaxKeyLen = MaxNameLen + keySuffixLen + viewLen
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

// In turns the key into that of a view, in its own memory if that has room.
func (k Key) In(view View) Key {
	tag := k.Tag()
	if k = k[:k.nameLen()+2]; view == AllViews {
		return append(k, tag)
	}
	return append(k, viewMark, byte(view-1), tag|keyInView)
}

// CutKey splits a well-formed key off the start of b.
func CutKey(b []byte) (key Key, rest []byte, ok bool) {
	name, rest, ok := CutName(b)
	suffixLen := keySuffixLen
	if len(rest) >= suffixLen && rest[2] == viewMark {
		suffixLen += viewLen
	}
	if !ok || len(rest) < suffixLen || string(b[:len(name)]) != string(name) {
		return nil, nil, false
	}
	key = b[:len(name)+suffixLen]
	return key, rest[suffixLen:], key.nameLen() == len(name)
}

func (k Key) nameLen() int { return len(k) - keySuffixLen - int(k[len(k)-1]/keyInView)*viewLen }

// Split returns the name, and the rest as the number that the XDP program makes of a query.
func (k Key) Split() (name []byte, suffix uint32) {
	name = k[:k.nameLen()]
	if suffix = uint32(be16(k[len(name):]))<<8 | uint32(k[len(k)-1]); suffix&keyInView != 0 {
		suffix |= uint32(k[len(k)-2]) << 24
	}
	return name, suffix
}

// JoinKey appends the key that Split took apart.
func JoinKey(dst, name []byte, suffix uint32) Key {
	key := AppendKey(dst, name, Type(suffix>>8), byte(suffix)&^keyInView)
	if suffix&keyInView != 0 {
		return key.In(View(suffix>>24) + 1)
	}
	return key
}

// Name returns the name asked for.
func (k Key) Name() Name { return Name(k[:k.nameLen()]) }

// Type returns the type asked for.
func (k Key) Type() Type { return Type(be16(k[k.nameLen():])) }

// View returns whose entry it is.
func (k Key) View() View {
	if k[len(k)-1]&keyInView == 0 {
		return AllViews
	}
	return View(k[len(k)-2]) + 1
}

// Tag returns what sets the key apart from others of its name, type and view.
func (k Key) Tag() byte { return k[len(k)-1] &^ keyInView }

// IsAnswer reports whether the key is that of a packed Answer.
func (k Key) IsAnswer() bool { return k.Tag() <= KeyDO|KeyCD }

// DO reports whether DNSSEC records are wanted.
func (k Key) DO() bool { return k.Tag()&KeyDO != 0 }

// CD reports whether data that failed validation is wanted.
func (k Key) CD() bool { return k.Tag()&KeyCD != 0 }
