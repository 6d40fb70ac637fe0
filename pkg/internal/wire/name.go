package wire

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math"
	"strconv"
	"strings"

	"github.com/miekg/dns"
	"golang.org/x/net/publicsuffix"
)

// A Name is a domain name in uncompressed wire form and lower case, so names
// that are equal in the DNS are equal in Go.
type Name string

// Root is the name ".".
const Root Name = "\x00"

const (
	// MaxNameLen bounds a name in wire form, its root label included.
	MaxNameLen  = 255
	maxLabelLen = 63
	// MaxNameText bounds its presentation form, with every byte escaped.
	MaxNameText = 4 * MaxNameLen
)

var errBadName = errors.New("malformed name")

// ParseName reads a name in presentation form, with or without its final dot.
// An international name gets its xn-- form.
func ParseName(text string) (Name, error) {
	ascii, err := ToASCII(text)
	if err != nil {
		return "", err
	}
	var buf [MaxNameLen]byte
	n, err := dns.PackDomainName(dns.Fqdn(ascii), buf[:], 0, nil, false)
	if err != nil || text == "" {
		return "", errNameLength(text)
	}
	if !escapesFit(text) {
		return "", fmt.Errorf(`%q is not a domain name (an escape goes up to \255)`, text)
	}
	return Name(appendLower(buf[:0], buf[:n])), nil
}

func errNameLength(text string) error {
	return fmt.Errorf("%.300q is not a domain name (labels have 1 to 63 bytes, names at most 255)", text)
}

// escapesFit reports whether each \DDD is a byte. The library lets larger ones wrap round.
func escapesFit(text string) bool {
	for at := 0; at+3 < len(text); at++ {
		if text[at] == '\\' {
			at++
			if code, err := strconv.ParseUint(text[at:at+3], 10, 16); err == nil && code > math.MaxUint8 {
				return false
			}
		}
	}
	return true
}

// MustName is ParseName for constants.
func MustName(text string) Name {
	name, err := ParseName(text)
	if err != nil {
		panic(err)
	}
	return name
}

// CutName reads the uncompressed name that starts data and returns what follows it.
func CutName(data []byte) (name Name, rest []byte, ok bool) {
	n := nameLen(data)
	if n == 0 {
		return "", nil, false
	}
	var buf [MaxNameLen]byte
	return Name(appendLower(buf[:0], data[:n])), data[n:], true
}

// nameLen measures the uncompressed name that starts data; 0 means there is none.
func nameLen(data []byte) int {
	for at := 0; at < min(len(data), MaxNameLen) && data[at] <= maxLabelLen; at += int(data[at]) + 1 {
		if data[at] == 0 {
			return at + 1
		}
	}
	return 0
}

// appendLower may run over whole names: no length byte is in the range of capitals.
func appendLower(dst, src []byte) []byte {
	for ; len(src) >= 8; src = src[8:] {
		dst = binary.LittleEndian.AppendUint64(dst, lowerWord(binary.LittleEndian.Uint64(src)))
	}
	for _, c := range src {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		dst = append(dst, c)
	}
	return dst
}

// lowerWord lowers eight bytes. Each sum sets a byte's top bit from some letter on; they differ for A to Z.
func lowerWord(word uint64) uint64 {
	const each = 0x0101010101010101
	low := word & (0x7F * each)
	capitals := (low + (0x80-'A')*each) ^ (low + (0x7F-'Z')*each)
	return word | (capitals&^word&(0x80*each))>>2
}

// String gives the presentation form, in which unprintable bytes are escaped.
func (n Name) String() string {
	text, _, err := dns.UnpackDomainName([]byte(n), 0)
	if err != nil {
		return "(no name)"
	}
	return text
}

// MarshalText lets logs and JSON show the presentation form.
func (n Name) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// Label returns the leftmost label, which is empty for the root.
func (n Name) Label() string { return string(n[1 : 1+int(n[0])]) }

// Parent drops the leftmost label. The root is its own parent.
func (n Name) Parent() Name {
	if n == Root {
		return Root
	}
	return n[1+int(n[0]):]
}

// Child puts a label in front of n. It fails if the label or the result is too long.
func (n Name) Child(label string) (Name, bool) {
	if label == "" || len(label) > maxLabelLen || 1+len(label)+len(n) > MaxNameLen {
		return "", false
	}
	return Name(appendLower([]byte{byte(len(label))}, []byte(label))) + n, true
}

// Labels counts the labels, the root's aside.
func (n Name) Labels() int {
	count := 0
	for ; n != Root; n = n.Parent() {
		count++
	}
	return count
}

// Suffix returns the ancestor that has the given number of labels, or n if it has no more.
func (n Name) Suffix(labels int) Name {
	for extra := n.Labels() - labels; extra > 0; extra-- {
		n = n.Parent()
	}
	return n
}

// ICANNDomain returns the domain that n is registered in: one label more than its
// public suffix. A company's own suffix, such as that of a host of blogs, is one domain.
func (n Name) ICANNDomain() Name {
	suffix, official := publicsuffix.PublicSuffix(strings.TrimSuffix(n.String(), "."))
	for !official && strings.Contains(suffix, ".") {
		_, parent, _ := strings.Cut(suffix, ".")
		suffix, official = publicsuffix.PublicSuffix(parent)
	}
	return n.Suffix(strings.Count(suffix, ".") + 2)
}

// Ancestors yields n and then each of its ancestors, ending with the root.
func (n Name) Ancestors() iter.Seq[Name] {
	return func(yield func(Name) bool) {
		for yield(n) && n != Root {
			n = n.Parent()
		}
	}
}

// Within reports whether n is zone or lies below it.
func (n Name) Within(zone Name) bool {
	for len(n) > len(zone) && n != Root {
		n = n.Parent()
	}
	return n == zone
}

// Below reports whether n lies strictly below zone.
func (n Name) Below(zone Name) bool { return n != zone && n.Within(zone) }

// Rebase replaces the suffix from, within which n must lie, by to. It fails if
// the result is too long.
func (n Name) Rebase(from, to Name) (Name, bool) {
	moved := n[:len(n)-len(from)] + to
	return moved, len(moved) <= MaxNameLen
}

// Longer returns the longer of two names: of two ancestors of one name, the closer.
func Longer(a, b Name) Name {
	if len(a) > len(b) {
		return a
	}
	return b
}

// CommonAncestor returns the longest name within which both a and b lie.
func CommonAncestor(a, b Name) Name {
	for a != b {
		if len(a) > len(b) {
			a = a.Parent()
		} else {
			b = b.Parent()
		}
	}
	return a
}

// Compare orders names canonically (RFC 4034 §6.1).
func Compare(a, b Name) int {
	shared := CommonAncestor(a, b)
	if a == shared || b == shared {
		return cmp.Compare(len(a), len(b))
	}
	depth := shared.Labels() + 1
	return strings.Compare(a.Suffix(depth).Label(), b.Suffix(depth).Label())
}

// LongestMatch finds the closest entry of zones that name lies within.
func LongestMatch[V any](zones map[Name]V, name Name) (zone Name, value V, ok bool) {
	if len(zones) > 0 {
		for zone = range name.Ancestors() {
			if value, ok = zones[zone]; ok {
				return zone, value, true
			}
		}
	}
	return "", value, false
}
