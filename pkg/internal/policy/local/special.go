package local

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

const (
	localhost wire.Name = "\x09localhost\x00"
	arpa      wire.Name = "\x04arpa\x00"
)

var (
	loopback4        = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	reverseLoopback4 = ReverseName(loopback4)
	reverseLoopback6 = ReverseName(netip.IPv6Loopback())

	localhostNode = node{
		wire.NewRRset(localhost, wire.TypeA, zonefile.DefaultTTL, loopback4.AsSlice()),
		wire.NewRRset(localhost, wire.TypeAAAA, zonefile.DefaultTTL, netip.IPv6Loopback().AsSlice()),
	}
	// Both reverse names share a node, since an answer takes the name that was asked.
	loopbackNode = node{wire.NewRRset(reverseLoopback4, wire.TypePTR, zonefile.DefaultTTL, []byte(localhost))}
)

// Localhost answers for localhost, the names below it (RFC 6761 §6.3), and the
// reverse names of 127.0.0.1 and ::1.
func Localhost(q wire.Question, now wire.Time) (wire.AnswerStep, bool) {
	switch {
	case q.Class != wire.ClassIN:
	case q.Name.Within(localhost):
		return markAuthoritative(localhostNode.answerOrNoData(q), now), true
	case q.Name == reverseLoopback4 || q.Name == reverseLoopback6:
		return markAuthoritative(loopbackNode.answerOrNoData(q), now), true
	}
	return wire.AnswerStep{}, false
}

// Special answers for names that mean nothing on the Internet: NXDOMAIN in the
// special zones, and its own address for a name such as "192.0.2.1.".
func Special(q wire.Question, now wire.Time) (wire.AnswerStep, bool) {
	if q.Class != wire.ClassIN {
		return wire.AnswerStep{}, false
	}
	if addr, ok := dottedDecimal(q.Name); ok {
		own := node{wire.NewRRset(q.Name, wire.TypeA, zonefile.DefaultTTL, addr.AsSlice())}
		return markAuthoritative(own.answerOrNoData(q), now), true
	}
	apex, ok := specialZone(q.Name)
	// A validator behind us needs the parent's proof that the zone is unsigned
	// (RFC 8375 §4), and asking for it gives nothing away.
	if !ok || q.Type == wire.TypeDS && q.Name == apex && apex.Within(arpa) {
		return wire.AnswerStep{}, false
	}
	return markAuthoritative(denial(wire.NXDomain, syntheticSOA(apex, wire.ClassIN)), now), true
}

// NeverForwarded reports whether name is in onion (RFC 7686 §2) or invalid (RFC 6761
// §6.4). Unlike the other special zones, not even a local router serves those.
func NeverForwarded(name wire.Name) bool {
	top := name.Suffix(1).Label()
	return top == "onion" || top == "invalid"
}

func specialZone(name wire.Name) (wire.Name, bool) {
	switch top := name.Suffix(1); top.Label() {
	case "invalid", "onion", "local":
		return top, true
	case "arpa":
		apex, _, ok := wire.LongestMatch(privateArpa, name)
		return apex, ok
	}
	return "", false
}

// privateArpa is the zones of RFC 6303 §4, RFC 7793 and RFC 8375.
var privateArpa = func() map[wire.Name]struct{} {
	zones := map[wire.Name]struct{}{wire.MustName("home.arpa"): {}}
	add := func(suffix string, prefixes ...string) {
		for _, prefix := range prefixes {
			zones[wire.MustName(prefix+suffix)] = struct{}{}
		}
	}
	add(".in-addr.arpa", "0", "10", "127", "254.169", "168.192", "2.0.192", "100.51.198", "113.0.203", "255.255.255.255")
	for second := 16; second <= 31; second++ {
		add(".in-addr.arpa", fmt.Sprint(second, ".172"))
	}
	for second := 64; second <= 127; second++ {
		add(".in-addr.arpa", fmt.Sprint(second, ".100"))
	}
	zeros := strings.Repeat(".0", 31)
	add(".ip6.arpa", "0"+zeros, "1"+zeros, "d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2")
	return zones
}()

func dottedDecimal(name wire.Name) (netip.Addr, bool) {
	var octets [4]byte
	for i := range octets {
		octet, ok := parseOctet(name.Label())
		if !ok {
			return netip.Addr{}, false
		}
		octets[i], name = octet, name.Parent()
	}
	return netip.AddrFrom4(octets), name == wire.Root
}

// parseOctet refuses a leading zero, which some programs read as octal. Unlike
// strconv, it fails without allocating.
func parseOctet(label string) (byte, bool) {
	if label == "" || len(label) > 3 || len(label) > 1 && label[0] == '0' {
		return 0, false
	}
	value := 0
	for i := range len(label) {
		if label[i] < '0' || label[i] > '9' {
			return 0, false
		}
		value = value*10 + int(label[i]-'0')
	}
	return byte(value), value <= 255
}
