package config

import (
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tailscale/hujson"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

type (
	port         uint16        // from 1
	milliseconds time.Duration // a duration whose bare number counts milliseconds
)

// A syntax says how the file writes the values of one Go type.
type syntax struct {
	want  string // for errors
	kinds string // the hujson kinds that may hold it
	parse func(text string) (any, error)
}

func syntaxOf[T any](want, kinds string, parse func(string) (T, error)) syntax {
	return syntax{want, kinds, func(text string) (any, error) { return parse(text) }}
}

const (
	jsonBool   = "tf"
	jsonNumber = "0"
	jsonString = `"`
)

var scalars = map[reflect.Type]syntax{
	reflect.TypeFor[bool]():           syntaxOf("true or false", jsonBool, strconv.ParseBool),
	reflect.TypeFor[int]():            syntaxOf("a whole number", jsonNumber, parseInt),
	reflect.TypeFor[float64]():        syntaxOf("a number", jsonNumber, parseFloat),
	reflect.TypeFor[port]():           syntaxOf("a port number", jsonNumber, parsePort),
	reflect.TypeFor[string]():         syntaxOf("text in quotes", jsonString, func(text string) (string, error) { return text, nil }),
	reflect.TypeFor[time.Duration]():  syntaxOf(`seconds, or text such as "1500ms"`, jsonNumber+jsonString, parseDuration),
	reflect.TypeFor[milliseconds]():   syntaxOf("milliseconds", jsonNumber+jsonString, parseMilliseconds),
	reflect.TypeFor[Size]():           syntaxOf(`bytes, or text such as "64MiB"`, jsonNumber+jsonString, ParseSize),
	reflect.TypeFor[slog.Level]():     syntaxOf(`a level such as "info"`, jsonString, parseLevel),
	reflect.TypeFor[netip.Addr]():     syntaxOf("an address in quotes", jsonString, parseAddr),
	reflect.TypeFor[netip.AddrPort](): syntaxOf(`"address:port"`, jsonString, parseAddrPort),
	reflect.TypeFor[netip.Prefix]():   syntaxOf("a prefix in quotes", jsonString, parsePrefix),
	reflect.TypeFor[AccessRule]():     syntaxOf("a prefix in quotes", jsonString, parseAccessRule),
	reflect.TypeFor[Server]():         syntaxOf(`"host", "host:port" or {"host": …, "port": …}`, jsonString, parseServer),
}

func isScalar(t reflect.Type) bool {
	_, ok := scalars[t]
	return ok
}

func (d *decoder) decodeScalar(v *hujson.Value, target reflect.Value, as string) error {
	syntax := scalars[target.Type()]
	literal, _ := v.Value.(hujson.Literal)
	// A variable can only be named in a string, whatever its key takes.
	fromEnv := literal.Kind() == '"' && strings.Contains(literal.String(), envOpening)
	if !fromEnv && !strings.Contains(syntax.kinds, string(rune(v.Value.Kind()))) {
		return wrongType(v, syntax.want)
	}
	text, err := expandEnv(literal.String())
	if err != nil {
		return err
	}
	text = strings.TrimSpace(text)
	if fromEnv && !strings.Contains(syntax.kinds, jsonString) && !isJSONOf(text, syntax.kinds) {
		return fmt.Errorf("%s must give %s", literal, syntax.want)
	}
	if strings.ContainsRune(text, utf8.RuneError) {
		return textfile.ErrNotUTF8
	}
	switch {
	case text == "" && (as == "path" || as == "optional" || as == "address"):
		return nil // the default stays
	case as == "source" && textfile.IsURL(text):
	case as == "source" && text != "":
		text = d.absolute(text)
	case as == "address":
		err = needPort(text)
	case strings.HasPrefix(as, "port "):
		text = withPort(text, strings.TrimPrefix(as, "port "))
	case as == "dnstap":
		text = d.dnstapTarget(text)
	case as == "name":
		text, err = parseName(text)
	case as == "host":
		text, err = wire.ToASCII(text)
	case as == "pattern":
		text, err = parsePattern(text)
	case as == "path":
		text = d.absolute(text)
	}
	if err != nil {
		return err
	}
	value, err := syntax.parse(text)
	if err == nil {
		target.Set(reflect.ValueOf(value))
	}
	return err
}

func isJSONOf(text, kinds string) bool {
	literal := hujson.Literal(text)
	return literal.IsValid() && strings.ContainsRune(kinds, rune(literal.Kind()))
}

func (d *decoder) absolute(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(d.dir, path)
}

func wrongType(v *hujson.Value, want string) error {
	got := "an object"
	switch value := v.Value.(type) {
	case hujson.Literal:
		got = string(value)
	case *hujson.Array:
		got = "a list"
	}
	return fmt.Errorf("must be %s, not %s", want, got)
}

func parseFloat(text string) (float64, error) {
	number, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return 0, fmt.Errorf("%s is too large", text)
	}
	return number, nil
}

// parseInt takes 1e6 and 100.0 too: JSON has one kind of number.
func parseInt(text string) (int, error) {
	number, err := strconv.ParseFloat(text, 64)
	switch {
	case err != nil || math.Abs(number) > math.MaxInt32:
		return 0, fmt.Errorf("%s is too large", text)
	case number != math.Trunc(number):
		return 0, fmt.Errorf("must be a whole number, not %s", text)
	}
	return int(number), nil
}

func parsePort(text string) (port, error) {
	number, err := parseInt(text)
	if err != nil || number < 1 || number > math.MaxUint16 {
		return 0, fmt.Errorf("a port must be from 1 to 65535, not %q", text)
	}
	return port(number), nil
}

func parseMilliseconds(text string) (milliseconds, error) {
	duration, err := parseDurationIn(time.Millisecond, text)
	return milliseconds(duration), err
}
