package zone

import (
	"slices"
	"strings"

	"github.com/miekg/dns"
)

const maxNameLength = 255

// lowerWire returns name in wire form and lower case.
func lowerWire(name string) []byte {
	wire := make([]byte, maxNameLength+1)
	wire = wire[:must(dns.PackDomainName(dns.Fqdn(name), wire, 0, nil, false))]
	for i, b := range wire {
		if 'A' <= b && b <= 'Z' { // length bytes stay below 'A'
			wire[i] += 'a' - 'A'
		}
	}
	return wire
}

// canonical returns the one spelling of name that maps are keyed by.
func canonical(name string) string {
	text, _, err := dns.UnpackDomainName(lowerWire(name), 0)
	return must(text, err)
}

// sortKey returns a string that sorts as name does in RFC 4034 §6.1.
func sortKey(name string) string {
	var labels [][]byte
	for wire := lowerWire(name); wire[0] != 0; wire = wire[1+wire[0]:] {
		labels = append(labels, wire[1:1+wire[0]])
	}
	var key []byte
	for _, label := range slices.Backward(labels) {
		for _, b := range label {
			if b <= 1 { // escaped, so that the 0 which ends a label sorts first
				key = append(key, 1)
				b++
			}
			key = append(key, b)
		}
		key = append(key, 0)
	}
	return string(key)
}

// parent drops the first label. The root is its own parent.
func parent(name string) string {
	if next, end := dns.NextLabel(name, 0); !end {
		return name[next:]
	}
	return "."
}

// under puts labels in front of name.
func under(labels, name string) string {
	return labels + "." + strings.TrimPrefix(name, ".")
}

// descent lists the names from top down to name, which is at or below it.
func descent(top, name string) []string {
	names := []string{name}
	for name != top {
		name = parent(name)
		names = append(names, name)
	}
	slices.Reverse(names)
	return names
}
