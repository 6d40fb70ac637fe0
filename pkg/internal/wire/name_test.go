package wire

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/miekg/dns"
)

// nameOfLen returns the text of a name with the given length in wire form, from 195 to 257.
func nameOfLen(n int) string {
	return strings.Repeat(strings.Repeat("x", maxLabelLen)+".", 3) + strings.Repeat("y", n-194) + "."
}

func TestParseName(t *testing.T) {
	for text, want := range map[string]Name{
		".": Root, "Ab.C": "\x02ab\x01c\x00", "ab.c.": "\x02ab\x01c\x00",
		`a\.b`: "\x03a.b\x00", `a\.`: "\x02a.\x00", `a\\.`: "\x02a\\\x00", `\065\255`: "\x02a\xff\x00", `\\256`: "\x04\\256\x00",
	} {
		equal(t, text, must(ParseName(text)), want)
	}
	equal(t, "longest name", must(ParseName(nameOfLen(MaxNameLen))).String(), nameOfLen(MaxNameLen))
	for _, text := range []string{
		"", "..", ".a", "a..b", `a\`, `\256`, `a.b\999.c`, strings.Repeat("x", 64), nameOfLen(256), nameOfLen(257), strings.Repeat("a.", 200),
	} {
		if name, err := ParseName(text); err == nil {
			t.Errorf("%q is read as %q", text, string(name))
		}
	}
}

func TestAncestryAgreesWithTheLibrary(t *testing.T) {
	forSeeds(t, 5000, func(g generator) {
		textA, textB := g.name(), g.name()
		a, b := MustName(textA), MustName(textB)
		equal(t, "labels", a.Labels(), dns.CountLabel(textA))
		equal(t, "ancestors", len(slices.Collect(a.Ancestors())), a.Labels()+1)
		equal(t, "within", a.Within(b), dns.IsSubDomain(textB, textA))
		equal(t, "below", a.Below(b), dns.IsSubDomain(textB, textA) && !strings.EqualFold(textA, textB))
		equal(t, "common ancestor", CommonAncestor(a, b), a.Suffix(dns.CompareDomainName(textA, textB)))
		if child, ok := a.Parent().Child(strings.ReplaceAll(a.Label(), "z", "Z")); a != Root {
			equal(t, "child of its parent", ok && child == a, true)
		}
	})
}

func TestWithinKeepsToLabelBoundaries(t *testing.T) {
	equal(t, "within", MustName(`b\001a`).Within(MustName("a")), false)
}

func TestCompareOrdersAsRFC4034(t *testing.T) {
	ordered := strings.Fields(`. example a.example yljkjljk.a.example Z.a.example zABC.a.EXAMPLE z.example \001.z.example *.z.example \200.z.example`)
	for i, a := range ordered {
		for j, b := range ordered {
			equal(t, a+" against "+b, Compare(MustName(a), MustName(b)), max(-1, min(1, i-j)))
		}
	}
}

func TestNamesCannotGrowPastTheLimit(t *testing.T) {
	almost := MustName(nameOfLen(MaxNameLen - 2))
	for label, want := range map[string]bool{"a": true, "ab": false, "": false} {
		_, ok := almost.Child(label)
		equal(t, "child "+label, ok, want)
	}
	_, ok := Root.Child(strings.Repeat("x", maxLabelLen+1))
	equal(t, "long label", ok, false)
	moved, ok := MustName("a.old").Rebase(MustName("old"), almost)
	equal(t, "rebased", ok && moved == "\x01a"+almost, true)
	_, ok = MustName("ab.old").Rebase(MustName("old"), almost)
	equal(t, "rebased too long", ok, false)
}

func TestCutName(t *testing.T) {
	name, rest, ok := CutName([]byte("\x01A\x00rest"))
	equal(t, "cut", ok && name == "\x01a\x00" && string(rest) == "rest", true)
	for _, data := range []string{"", "\x01a", "\x05a\x00", "\xc0\x00", strings.Repeat("\x01a", 126) + "\x02ab\x00"} {
		if _, _, ok := CutName([]byte(data)); ok {
			t.Errorf("%q starts with a name", data)
		}
	}
}

func TestLongestMatch(t *testing.T) {
	zones := map[Name]int{MustName("a"): 1, MustName("b.a"): 2}
	for text, want := range map[string]int{"a": 1, "c.a": 1, "c.b.a": 2, "b": 0, ".": 0} {
		zone, got, ok := LongestMatch(zones, MustName(text))
		equal(t, text, got == want && ok == (want != 0) && zones[zone] == want, true)
	}
}

func TestOnlyASCIICapitalsAreLowered(t *testing.T) {
	const length = 11 // a word and some single bytes
	lower := func(c byte) byte {
		if c > unicode.MaxASCII {
			return c
		}
		return byte(unicode.ToLower(rune(c)))
	}
	for pair := range 1 << 16 {
		c, around := byte(pair), byte(pair>>8)
		for at := range length {
			got, want := bytes.Repeat([]byte{around}, length), bytes.Repeat([]byte{lower(around)}, length)
			got[at], want[at] = c, lower(c)
			if got = appendLower(got[:0], got); !bytes.Equal(got, want) {
				t.Fatalf("%#x at %d among %#x: got %x, want %x", c, at, around, got, want)
			}
		}
	}
}
