package block

import (
	"bytes"
	"cmp"
	"errors"
	"hash"
	"net/netip"
	"unicode"
	"unicode/utf8"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A listParser reads hosts files, plain names and filter rules, in any mix. It
// allocates nothing for a usual line, which is what keeps the peak of memory low.
type listParser struct {
	*rules
	name    []byte // scratch
	address []byte // the last one that was found to be valid
}

var (
	errNotName    = errors.New("not a domain name")
	errOneLabel   = errors.New("a name needs a dot; write ||name^ to block a top-level domain")
	errNotHosts   = errors.New("more than one word, and the first is no address")
	errAddress    = errors.New("an address in place of a name; RPZ can block addresses")
	errForBrowser = errors.New("a rule for browsers")
	errModifier   = errors.New("the only modifier supported is $important")
	errPattern    = errors.New("patterns are not supported, other than ||name^, |name^ and *.name")
)

func (p *listParser) skip([]byte)      {}
func (p *listParser) finish(hash.Hash) {}

func (p *listParser) line(number uint32, text []byte) error {
	text = bytes.TrimSpace(text)
	if len(text) == 0 || isComment(text) || text[0] == '[' && text[len(text)-1] == ']' { // as in [Adblock Plus 2.0]
		return nil
	}
	first, rest := cutWord(text)
	if len(rest) > 0 && !isComment(rest) && p.isAddress(first) {
		return p.hosts(number, rest)
	}
	first, comment, hasComment := bytes.Cut(first, []byte("#"))
	switch {
	case len(comment) > 0 && bytes.IndexByte([]byte("#@?$%"), comment[0]) >= 0:
		return errForBrowser // name##.banner hides a part of the site, which must still resolve
	case len(rest) > 0 && !hasComment && !isComment(rest):
		return errNotHosts
	case first[0] == '|' || first[0] == '@':
		return p.filter(number, first)
	}
	if name, ok := bytes.CutPrefix(first, []byte("*.")); ok {
		return p.add(name, rule{subtree, listed, number})
	}
	return p.host(number, first)
}

func isComment(text []byte) bool { return text[0] == '#' || text[0] == '!' || text[0] == ';' }

// cutWord splits trimmed text after its first word.
func cutWord(text []byte) (word, rest []byte) {
	for i, c := range text {
		if c <= ' ' || c >= utf8.RuneSelf {
			if end := bytes.IndexFunc(text[i:], unicode.IsSpace); end >= 0 {
				return text[:i+end], bytes.TrimSpace(text[i+end:])
			}
			break
		}
	}
	return text, nil
}

func (p *listParser) isAddress(word []byte) bool {
	if bytes.Equal(word, p.address) {
		return true
	}
	_, err := netip.ParseAddr(string(word))
	if err != nil && string(word) != "0" { // a short form of 0.0.0.0 that some lists use
		return false
	}
	p.address = append(p.address[:0], word...)
	return true
}

// hosts takes the good names of a line even if it has bad ones.
func (p *listParser) hosts(number uint32, names []byte) (err error) {
	names, _, _ = bytes.Cut(names, []byte("#"))
	for len(names) > 0 && !isComment(names) {
		var name []byte
		name, names = cutWord(names)
		if bad := p.host(number, name); bad != nil {
			err = bad
		}
	}
	return err
}

func (p *listParser) host(number uint32, name []byte) error {
	name = bytes.TrimSuffix(name, []byte("."))
	if isBoilerplate(name) {
		return nil
	}
	if err := p.encode(name); err != nil {
		return err
	}
	if int(p.name[0])+2 == len(p.name) {
		return errOneLabel // more likely a word of an error message than a host
	}
	return p.names.add(p.name, rule{itself, listed, number})
}

// isBoilerplate knows the names that every system's own hosts file has.
func isBoilerplate(name []byte) bool {
	var lower [len("localhost4.localdomain4")]byte
	if len(name) > len(lower) {
		return false
	}
	for i, c := range name {
		lower[i] = byte(unicode.ToLower(rune(c)))
	}
	switch string(lower[:len(name)]) {
	case "localhost", "localhost.localdomain", "local", "broadcasthost", "0.0.0.0",
		"localhost4", "localhost4.localdomain4", "localhost6", "localhost6.localdomain6",
		"ip6-localhost", "ip6-loopback", "ip6-localnet", "ip6-mcastprefix", "ip6-allnodes", "ip6-allrouters", "ip6-allhosts":
		return true
	}
	return false
}

// filter reads ||name^ and |name^, with an optional @@ before and $important after.
func (p *listParser) filter(number uint32, text []byte) error {
	text, isException := bytes.CutPrefix(text, []byte("@@"))
	text, modifier, important := bytes.Cut(text, []byte("$"))
	if important && !bytes.EqualFold(modifier, []byte("important")) {
		return errModifier
	}
	r := rule{itself, listed, number}
	switch {
	case isException && important:
		r.action = exceptedImportant
	case isException:
		r.action = excepted
	case important:
		r.action = listedImportant
	}
	if rest, ok := bytes.CutPrefix(text, []byte("||*.")); ok {
		text, r.scope = rest, below
	} else if rest, ok := bytes.CutPrefix(text, []byte("||")); ok {
		text, r.scope = rest, subtree
	}
	name := bytes.TrimRight(bytes.TrimPrefix(text, []byte("|")), "^|")
	if len(name) == len(text) && bytes.HasSuffix(name, []byte(".")) {
		return errPattern // ||ads. is the start of any name
	}
	return p.add(name, r)
}

func (p *listParser) add(name []byte, r rule) error {
	if err := p.encode(bytes.TrimSuffix(name, []byte("."))); err != nil {
		return err
	}
	return p.names.add(p.name, r)
}

// toASCII is wire.ToASCII that does not allocate for a usual name.
func toASCII(name []byte) ([]byte, error) {
	if wire.IsASCII(name) {
		return name, nil
	}
	ascii, err := wire.ToASCII(string(name))
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), errNotName) // the report quotes the line
	}
	return []byte(ascii), nil
}

// encode puts the wire form of a host's name, which has no final dot, in p.name.
func (p *listParser) encode(text []byte) (err error) {
	if text, err = toASCII(text); err != nil {
		return err
	}
	p.name, err = appendHostName(p.name[:0], text)
	if errors.Is(err, errNotName) && bytes.ContainsAny(text, "*/") {
		return errPattern
	} else if err != nil {
		return err
	}
	if last := text[bytes.LastIndexByte(text, '.')+1:]; len(bytes.TrimLeft(last, "0123456789")) == 0 {
		return errAddress
	}
	p.name = append(p.name, wire.Root...)
	return nil
}

// appendHostName appends the labels of text in lower case, but not the root's.
func appendHostName(dst, text []byte) ([]byte, error) {
	const maxLabelLen = 63
	if len(text)+2 > wire.MaxNameLen {
		return dst, errNotName
	}
	for label := range bytes.SplitSeq(text, []byte(".")) {
		if len(label) == 0 || len(label) > maxLabelLen {
			return dst, errNotName
		}
		dst = append(dst, byte(len(label)))
		for _, c := range label {
			switch {
			case 'a' <= c && c <= 'z', '0' <= c && c <= '9', c == '-', c == '_':
			case 'A' <= c && c <= 'Z':
				c += 'a' - 'A'
			default:
				return dst, errNotName
			}
			dst = append(dst, c)
		}
	}
	return dst, nil
}
