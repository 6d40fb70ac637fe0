package config

import (
	"crypto/sha256"
	"encoding/hex"
	"reflect"
	"slices"
)

// Hash stands for all settings, however the file spells them. It leaves out the
// passwords in URLs, so that it can't be used to guess them.
func Hash(c *Config) string {
	text, _ := c.MarshalJSON() // fails only for a number that Validate refuses
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:8])
}

// ChangedKeys lists, sorted, the keys whose values differ. A list counts as one value.
func ChangedKeys(before, after *Config) []string {
	keys := appendChanged(nil, "", reflect.ValueOf(*before), reflect.ValueOf(*after))
	slices.Sort(keys)
	return keys
}

func appendChanged(keys []string, key string, a, b reflect.Value) []string {
	switch {
	case !a.IsValid() || !b.IsValid(): // an entry that only one map has
		return append(keys, key)
	case a.Kind() == reflect.Pointer:
		if !a.IsNil() || !b.IsNil() {
			return appendChanged(keys, key, a.Elem(), b.Elem())
		}
	case a.Type() == reflect.TypeFor[[]View]():
		return appendChanged(keys, key, viewsByName(a), viewsByName(b))
	case isScalar(a.Type()):
		if !reflect.DeepEqual(a.Interface(), b.Interface()) {
			return append(keys, key)
		}
	case a.Kind() == reflect.Slice:
		same := a.Len() == b.Len()
		for i := 0; same && i < a.Len(); i++ {
			same = appendChanged(nil, key, a.Index(i), b.Index(i)) == nil
		}
		if !same {
			return append(keys, key)
		}
	case a.Kind() == reflect.Map:
		for name, entry := range a.Seq2() {
			keys = appendChanged(keys, entryKey(key, name.String()), entry, b.MapIndex(name))
		}
		for name := range b.Seq() {
			if !a.MapIndex(name).IsValid() {
				keys = append(keys, entryKey(key, name.String()))
			}
		}
	default:
		for _, f := range keyedFields(a.Type()) {
			if name := keyOf(f); isUnset(a.Interface(), name) != isUnset(b.Interface(), name) {
				keys = append(keys, fieldKey(key, name))
			} else {
				keys = appendChanged(keys, fieldKey(key, name), a.FieldByIndex(f.Index), b.FieldByIndex(f.Index))
			}
		}
	}
	return keys
}

func viewsByName(views reflect.Value) reflect.Value {
	byName := map[string]View{}
	for _, view := range views.Interface().([]View) {
		byName[view.Name] = view
	}
	return reflect.ValueOf(byName)
}
