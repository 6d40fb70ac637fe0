package forward

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// ParsePattern returns the test for the names of a forward rule: one name, or with "*."
// in front, all the names below it at any depth. A lone "*" is every name but the root.
func ParsePattern(text string) (match func(wire.Name) bool, err error) {
	rest, below := strings.CutPrefix(text, "*.")
	if text == "*" {
		rest, below = "", true
	}
	if strings.Contains(rest, "*") {
		return nil, fmt.Errorf(`%q is not a pattern: "*" can only be the whole first label, as in *.example.com`, text)
	}
	if below {
		top, err := wire.ParseName(cmp.Or(rest, "."))
		return func(name wire.Name) bool { return name.Below(top) }, err
	}
	only, err := wire.ParseName(rest)
	return func(name wire.Name) bool { return name == only }, err
}
