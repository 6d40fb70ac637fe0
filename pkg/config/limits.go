package config

import (
	"bytes"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
)

const (
	// maxDepth protects the parser's recursion, whose overflow would end the
	// daemon on a reload.
	maxDepth = 100
	// maxValues bounds the parser's tree, which is a hundred times the size of "0,".
	maxValues = 500_000
	maxKeyLen = 2 << 10
	// maxShortList bounds lists whose entries are opened, or compared with each other.
	maxShortList = 1000
	// maxProblems keeps a file of the wrong kind from filling the screen.
	maxProblems = 100
)

// checkShape applies the limits that must hold before the parser sees the text,
// and returns where one is passed. It leaves what is malformed to the parser.
func checkShape(text []byte) (at int, err error) {
	var depth, values, stringLen int
	for ; at < len(text); at++ {
		switch rest := text[at:]; {
		case rest[0] == '"':
			stringLen = quotedLen(rest)
			at += stringLen - 1
		case bytes.HasPrefix(rest, []byte("//")):
			at += lenThrough(rest[1:], "\n")
		case bytes.HasPrefix(rest, []byte("/*")):
			at += 1 + lenThrough(rest[2:], "*/")
		case rest[0] == '[', rest[0] == '{':
			depth, values = depth+1, values+1
		case rest[0] == ']', rest[0] == '}':
			depth--
		case rest[0] == ',':
			values++
		case rest[0] == ':' && stringLen > maxKeyLen:
			return at, fmt.Errorf("a key is longer than %d bytes", maxKeyLen)
		}
		if depth > maxDepth {
			return at, fmt.Errorf("bad JSON: more than %d brackets are open", maxDepth)
		} else if values > maxValues {
			return at, fmt.Errorf("more than %d values; keep long lists in zone files, hosts files or block lists", maxValues)
		}
	}
	return 0, nil
}

// quotedLen measures the string that starts text.
func quotedLen(text []byte) int {
	for at := 1; at < len(text); at++ {
		switch text[at] {
		case '\\':
			at++
		case '"':
			return at + 1
		}
	}
	return len(text)
}

// lenThrough measures text up to and including end, or all of it.
func lenThrough(text []byte, end string) int {
	_, after, _ := bytes.Cut(text, []byte(end))
	return len(text) - len(after)
}

func isShortList(key string, element reflect.Type, as string) bool {
	return as == "path" || as == "source" || slices.Contains([]string{"search", "trust_anchors", "xdp.interfaces"}, key) ||
		slices.Contains([]reflect.Type{reflect.TypeFor[Server](), reflect.TypeFor[netip.Addr](), reflect.TypeFor[netip.AddrPort]()}, element)
}
