package forward

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Pattern selects the names of a forward rule: one name, or with "*." in
// front, all the names below it at any depth.
type Pattern struct {
	name  wire.Name
	below bool
}

// ParsePattern reads "name" or "*.name". A lone "*" is every name but the root.
func ParsePattern(text string) (Pattern, error) {
	rest, below := strings.CutPrefix(text, "*.")
	if text == "*" {
		rest, below = "", true
	}
	if strings.Contains(rest, "*") {
		return Pattern{}, fmt.Errorf(`%q is not a pattern: "*" can only be the whole first label, as in *.example.com`, text)
	}
	if below {
		rest = cmp.Or(rest, ".")
	}
	name, err := wire.ParseName(rest)
	return Pattern{name, below}, err
}

// Match reports whether the pattern selects name.
func (p Pattern) Match(name wire.Name) bool {
	if p.below {
		return name.Below(p.name)
	}
	return name == p.name
}

func (p Pattern) String() string {
	if p.below {
		return "*." + strings.TrimPrefix(p.name.String(), ".")
	}
	return p.name.String()
}
