package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// A Size is a number of bytes.
type Size int64

var (
	sizeText  = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) *([a-z]*)$`)
	sizeUnits = map[string]float64{
		"": 1, "b": 1,
		"k": 1 << 10, "kib": 1 << 10, "kb": 1e3,
		"m": 1 << 20, "mib": 1 << 20, "mb": 1e6,
		"g": 1 << 30, "gib": 1 << 30, "gb": 1e9,
		"t": 1 << 40, "tib": 1 << 40, "tb": 1e12,
	}
)

// ParseSize reads a number of bytes with an optional unit, in any letter case:
// KiB, MiB, GiB and TiB (or K, M, G and T) count in 1024s; kB, MB, GB and TB in 1000s.
func ParseSize(text string) (Size, error) {
	parts := sizeText.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts == nil || sizeUnits[parts[2]] == 0 {
		return 0, fmt.Errorf(`%q is not a size; write bytes, or text such as "64MiB"`, text)
	}
	number, err := strconv.ParseFloat(parts[1], 64)
	bytes := math.Round(number * sizeUnits[parts[2]])
	switch {
	case err != nil || bytes > 1<<53:
		return 0, fmt.Errorf("the size %q is too large", text)
	case sizeUnits[parts[2]] == 1 && bytes != number:
		return 0, fmt.Errorf("%q is not a whole number of bytes", text)
	}
	return Size(bytes), nil
}

// String uses the largest binary unit that loses nothing.
func (s Size) String() string {
	unit := "B"
	for _, next := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if s == 0 || s%1024 != 0 {
			break
		}
		s, unit = s/1024, next
	}
	return strconv.FormatInt(int64(s), 10) + unit
}
