package config

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// MarshalJSON writes every setting, defaults included, in the form that Parse
// reads. Since the text names the listen addresses, they count as configured
// when it is loaded; the passwords in URLs are hidden; all else loads as it was.
func (c Config) MarshalJSON() ([]byte, error) {
	return json.Marshal(encode(reflect.ValueOf(c)))
}

// UnmarshalJSON replaces c by what Parse makes of data, with relative paths
// starting at the working directory.
func (c *Config) UnmarshalJSON(data []byte) error {
	parsed, err := Parse(data, "")
	if err == nil {
		*c = *parsed
	}
	return err
}

// encode turns a value into one that encoding/json writes in the file's syntax.
func encode(v reflect.Value) any {
	switch {
	case v.Kind() == reflect.Pointer && v.IsNil():
		return nil
	case v.Kind() == reflect.Pointer:
		return encode(v.Elem())
	case isScalar(v.Type()):
		return fileForm(v.Interface())
	case v.Kind() == reflect.Slice:
		list := make([]any, v.Len())
		for i := range list {
			list[i] = encode(v.Index(i))
		}
		return list
	case v.Kind() == reflect.Map:
		entries := map[string]any{}
		for name, entry := range v.Seq2() {
			entries[name.String()] = encode(entry)
		}
		return entries
	}
	var fields object
	for _, f := range keyedFields(v.Type()) {
		field := member{key: keyOf(f)}
		if !isUnset(v.Interface(), field.key) {
			field.value = encode(v.FieldByIndex(f.Index))
		}
		fields = append(fields, field)
	}
	return fields
}

// fileForm returns a scalar as the file would have it.
func fileForm(value any) any {
	switch v := value.(type) {
	case time.Duration:
		if v%time.Second == 0 {
			return int64(v / time.Second)
		}
	case Size:
		if v < minCacheSize || v%1024 != 0 {
			return int64(v)
		}
	case float64:
		return json.Number(strconv.FormatFloat(v, 'f', -1, 64))
	case string:
		return escapeEnv(textfile.Redact(v))
	case netip.Prefix, netip.AddrPort:
		if !v.(interface{ IsValid() bool }).IsValid() {
			return nil
		}
	case slog.Level:
		return strings.ToLower(v.String())
	}
	if text, ok := value.(fmt.Stringer); ok {
		return escapeEnv(text.String())
	}
	return value
}

// An object keeps its members in order, which a map would not.
type object []member

type member struct {
	key   string
	value any
}

func (o object) MarshalJSON() ([]byte, error) {
	members := make([][]byte, len(o))
	for i, m := range o {
		value, err := json.Marshal(m.value)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", m.key, err)
		}
		members[i] = fmt.Appendf(nil, "%q:%s", m.key, value)
	}
	return fmt.Appendf(nil, "{%s}", bytes.Join(members, []byte(","))), nil
}
