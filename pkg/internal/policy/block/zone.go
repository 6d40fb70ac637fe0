package block

import (
	"bytes"
	"errors"
	"fmt"
	"hash"
	"maps"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A zoneParser reads a response policy zone (draft-vixie-dnsop-dns-rpz). The
// library gets one record at a time, since it stops at the first bad one and
// does not tell lines.
type zoneParser struct {
	*rules
	// Without an SOA or $ORIGIN to name it, the zone is taken to be the root.
	apex, origin wire.Name
	hasSOA       bool
	ttl          uint32

	owner     []byte // of the last record, in wire form
	entry     []byte // the lines of a record whose parentheses are open
	entryLine uint32
	depth     int

	// After a skipped line that would have set one of the two, the records that
	// rest on it are skipped too, or they would become rules for other names.
	ownerLost, originLost bool

	dataLines   map[wire.Name]uint32 // the first line of each trigger that has local data
	addressText []byte               // for the digest
	dataCount   int                  // of records of local data, and rules for addresses
}

func newZoneParser(into *rules) *zoneParser {
	into.records = map[uint32][]wire.RRset{}
	return &zoneParser{rules: into, apex: wire.Root, origin: wire.Root, ttl: blockedTTL, dataLines: map[wire.Name]uint32{}}
}

var (
	errParentheses = errors.New("the parentheses don't match")
	errOwnerLost   = errors.New("the line with its owner was skipped")
	errOriginLost  = errors.New("the $ORIGIN before it was skipped")
)

func (p *zoneParser) line(number uint32, text []byte) error {
	if p.depth > 0 && (startsPlainRule(text) || len(p.entry) > textfile.MaxLineLen) {
		p.abandonEntry() // or one stray parenthesis would swallow the rest of the zone
	}
	if p.depth == 0 {
		p.entry, p.entryLine = p.entry[:0], number
	}
	if p.join(text); p.depth < 0 {
		p.depth = 0
		p.skip(p.entry)
		return errParentheses
	}
	if trimmed := bytes.TrimSpace(p.entry); p.depth > 0 || len(trimmed) == 0 || trimmed[0] == '#' {
		return nil
	}
	clean, err := wire.CleanZoneText(p.entry)
	if err != nil {
		p.skip(p.entry)
		return err
	}
	p.entry = clean
	if bytes.TrimSpace(p.entry)[0] != '$' {
		return p.record()
	}
	if err = p.directive(strings.Fields(string(p.entry))); err != nil {
		p.skip(p.entry)
	}
	return err
}

// skip notes what later records would have taken from text.
func (p *zoneParser) skip(text []byte) {
	if p.depth > 0 {
		p.abandonEntry() // it would lack a part
	}
	switch word, _ := cutWord(bytes.TrimSpace(text)); {
	case bytes.HasPrefix(bytes.ToUpper(word), []byte("$ORIGIN")):
		p.originLost = true
	case !isIndented(text) && bytes.IndexAny(word, "$;#") != 0:
		p.ownerLost = true
	}
}

func isIndented(text []byte) bool { return text[0] == ' ' || text[0] == '\t' }

func startsPlainRule(text []byte) bool {
	_, rest := cutWord(bytes.TrimSpace(text))
	_, ok := plainAlias(rest)
	return ok
}

func (p *zoneParser) abandonEntry() {
	p.reject(int(p.entryLine), p.entry, errParentheses)
	p.depth = 0
	p.skip(p.entry)
}

// join adds a line to the entry, without its comment and parentheses.
func (p *zoneParser) join(text []byte) {
	quoted, escaped := false, false
	for _, c := range text {
		switch {
		case escaped:
			escaped = false
		case c == '\\':
			escaped = true
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == ';':
			p.entry = append(p.entry, ' ')
			return
		case c == '(':
			c, p.depth = ' ', p.depth+1
		case c == ')':
			c, p.depth = ' ', p.depth-1
		}
		p.entry = append(p.entry, c)
	}
	p.entry = append(p.entry, ' ')
}

func (p *zoneParser) directive(words []string) error {
	switch name := strings.ToUpper(words[0]); {
	case name == "$INCLUDE", name == "$GENERATE":
		return fmt.Errorf("%s is not supported", name)
	case name != "$TTL" && name != "$ORIGIN":
		return errors.New("not a directive")
	case len(words) != 2:
		return fmt.Errorf("%s takes one value", name)
	case name == "$TTL":
		rr, err := p.parse(words[1] + " CNAME .")
		if err != nil || words[1][0] > '9' {
			return errors.New("not a TTL")
		}
		p.ttl = rr.Header().Ttl
		return nil
	case p.originLost && !dns.IsFqdn(words[1]):
		return errOriginLost
	}
	origin, err := p.appendName(nil, []byte(words[1]))
	if err != nil {
		return err
	}
	if p.origin, p.originLost = wire.Name(origin), false; !p.hasSOA && p.apex == wire.Root {
		p.apex = p.origin
	}
	return nil
}

// appendName appends the wire form of a name that may be relative to the origin.
func (p *zoneParser) appendName(dst, text []byte) ([]byte, error) {
	if string(text) == "@" {
		return append(dst, p.origin...), nil
	}
	suffix := p.origin
	text, absolute := bytes.CutSuffix(text, []byte("."))
	if absolute {
		suffix = wire.Root
	}
	if rest, wild := bytes.CutPrefix(text, []byte("*.")); wild {
		dst, text = append(dst, wildcard...), rest
	}
	text, err := toASCII(text)
	if err != nil {
		return nil, err
	}
	labels, err := appendHostName(dst, text)
	if err != nil { // the slow way, for the root, escapes and rare characters
		name, err := wire.ParseName(string(text) + ".")
		if err != nil {
			return nil, errNotName
		}
		labels = slices.Concat(dst, []byte(name[:len(name)-1]))
	}
	if len(labels)+len(suffix) > wire.MaxNameLen {
		return nil, errNotName
	}
	return append(labels, suffix...), nil
}

// takeOwner sets the owner of the entry, and returns what follows it.
func (p *zoneParser) takeOwner() (rest []byte, err error) {
	switch rest = bytes.TrimSpace(p.entry); {
	case p.originLost:
		err = errOriginLost
	case !isIndented(p.entry):
		var owner []byte
		owner, rest = cutWord(rest)
		p.owner, err = p.appendName(p.owner[:0], owner)
	case p.ownerLost:
		err = errOwnerLost
	case len(p.owner) == 0:
		p.owner = append(p.owner, p.origin...) // lists often leave out the "@" of their first records
	}
	p.ownerLost = err != nil
	return rest, err
}

func (p *zoneParser) record() error {
	rest, err := p.takeOwner()
	if err != nil {
		return err
	}
	if action, ok := plainAlias(rest); ok {
		return p.trigger(action, nil)
	}
	rr, err := p.parse(string(rest))
	if err != nil {
		return err
	}
	switch typ := wire.Type(rr.Header().Rrtype); typ {
	case wire.TypeSOA:
		p.setApex()
		return nil
	case wire.TypeRRSIG, wire.TypeNSEC, wire.TypeNSEC3:
		return nil // of a signed zone
	case wire.TypeNS, wire.TypeDNAME, wire.TypeDS, wire.TypeDNSKEY:
		if wire.Name(p.owner) != p.apex {
			return fmt.Errorf("%s records are no policy", typ)
		}
	}
	if wire.Name(p.owner) == p.apex {
		return nil
	}
	sets, err := wire.FromRRs(rr)
	if err != nil {
		return err
	}
	return p.data(sets[0])
}

func (p *zoneParser) setApex() {
	if p.hasSOA {
		return // a transfer ends with it again
	}
	if p.apex, p.hasSOA = wire.Name(p.owner), true; p.origin == wire.Root {
		p.origin = p.apex
	}
}

// plainAlias reads "[ttl] [IN] CNAME action" without the library: nearly every
// record is one, and there may be millions.
func plainAlias(text []byte) (Action, bool) {
	word, text := cutWord(text)
	if len(bytes.TrimLeft(word, "0123456789")) == 0 {
		word, text = cutWord(text)
	}
	if string(word) == "IN" {
		word, text = cutWord(text)
	}
	action, ok := aliasActions[string(text)]
	return action, ok && string(word) == "CNAME"
}

// parse reads a record that lacks its owner.
func (p *zoneParser) parse(text string) (dns.RR, error) {
	parser := dns.NewZoneParser(strings.NewReader("@ "+text+"\n"), p.origin.String(), "")
	parser.SetDefaultTTL(p.ttl)
	rr, ok := parser.Next()
	if !ok || rr.Header().Class != dns.ClassINET {
		return nil, errors.New("not a record of class IN")
	}
	if !wire.IsASCII(text) {
		return rr, wire.NamesToASCII(rr)
	}
	return rr, nil
}

func (p *zoneParser) finish(digest hash.Hash) {
	if p.depth > 0 {
		p.abandonEntry()
	}
	digest.Write(p.addressText)
	for _, line := range slices.Sorted(maps.Keys(p.records)) {
		fmt.Fprintln(digest, line, p.records[line])
	}
}
