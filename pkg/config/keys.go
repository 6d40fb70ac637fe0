package config

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
)

// keyedFields lists the fields of a struct that the file can set, those of
// embedded structs included.
func keyedFields(t reflect.Type) []reflect.StructField {
	return slices.DeleteFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool {
		return keyOf(f) == "" || keyOf(f) == "-"
	})
}

func keyOf(f reflect.StructField) string { return f.Tag.Get("json") }

// keysOf lists all keys that an object of the given type may have.
func keysOf(t reflect.Type) []string {
	var keys []string
	for _, f := range keyedFields(t) {
		keys = append(keys, keyOf(f))
	}
	return append(keys, translatedKeys[t]...)
}

// nearestKey finds what an unknown key among known ones was meant to be. One
// that is no slip of the finger may stand in the wrong section.
func nearestKey(unknown string, known []string) string {
	const slip, longest = 2, 64
	unknown = strings.ToLower(unknown[:min(len(unknown), longest)])
	// Relative to the length, or the shortest key would be near to everything.
	difference := func(key string) float64 { return float64(editDistance(unknown, key)) / float64(len(unknown)+len(key)) }
	nearest := slices.MinFunc(known, func(a, b string) int { return cmp.Compare(difference(a), difference(b)) })
	if editDistance(unknown, nearest) <= slip {
		return `"` + nearest + `"`
	}
	top := reflect.TypeFor[Config]()
	if slices.Contains(keysOf(top), unknown) {
		return `"` + unknown + `" at the top level`
	}
	for _, section := range keyedFields(top) {
		if section.Type.Kind() != reflect.Struct || isScalar(section.Type) {
			continue
		}
		for _, key := range keysOf(section.Type) {
			if unknown == key || editDistance(unknown, fieldKey(keyOf(section), key)) <= slip {
				return `"` + key + `" inside "` + keyOf(section) + `"`
			}
		}
	}
	return `"` + nearest + `"`
}

// editDistance counts the bytes to add and remove to make b of a.
func editDistance(a, b string) int {
	common := make([]int, len(b)+1) // the longest subsequence that a[:i] shares with b[:j]
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			longest := max(common[j], common[j+1])
			if a[i] == b[j] {
				longest = diagonal + 1
			}
			diagonal, common[j+1] = common[j+1], longest
		}
	}
	return len(a) + len(b) - 2*common[len(b)]
}
