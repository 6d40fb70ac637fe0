package config

import (
	"errors"
	"fmt"
	"iter"
	"reflect"
	"slices"

	"github.com/tailscale/hujson"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// A decoder copies a JSON tree into a Config. Unlike encoding/json it goes on
// after an error, notes the line of each key, and refuses duplicates.
type decoder struct {
	report
	dir      string                   // where relative paths start
	newlines []int                    // offsets in the text
	deferred map[string]*hujson.Value // the values of translatedKeys
}

func newDecoder(path, dir string, text []byte) *decoder {
	d := &decoder{
		report:   report{path: path, lines: map[string]int{}, written: map[string]string{}, failed: map[string]bool{}},
		dir:      dir,
		deferred: map[string]*hujson.Value{},
	}
	for offset, c := range text {
		if c == '\n' {
			d.newlines = append(d.newlines, offset)
		}
	}
	return d
}

func (d *decoder) lineOf(v *hujson.Value) int {
	before, _ := slices.BinarySearch(d.newlines, v.StartOffset)
	return before + 1
}

func (d *decoder) failAt(v *hujson.Value, key string, err error) {
	d.problems = append(d.problems, finding{key: key, text: textfile.Redact(err.Error()), line: d.lineOf(v)})
}

// decode stores v in target, which keeps its value if v is bad. The last
// argument is the "as" tag of the field that target belongs to.
func (d *decoder) decode(v *hujson.Value, key string, target reflect.Value, as string) {
	if d.tooManyProblems() {
		return
	}
	var err error
	switch t := target.Type(); {
	case t.Kind() == reflect.Pointer:
		target.Set(reflect.New(t.Elem()))
		d.decode(v, key, target.Elem(), as)
	case t == reflect.TypeFor[Server]() && v.Value.Kind() == '{':
		err = d.decodeServerObject(v, key, target)
	case isScalar(t):
		err = d.decodeScalar(v, target, as)
	case t.Kind() == reflect.Slice:
		err = d.decodeList(v, key, target, as)
	case v.Value.Kind() != '{':
		err = wrongType(v, "an object")
	case t.Kind() == reflect.Map:
		d.decodeMap(v, key, target, as)
	default:
		d.decodeStruct(v, key, target)
	}
	if err != nil {
		d.failAt(v, key, err)
		d.failed[key] = true
	}
}

func members(v *hujson.Value) iter.Seq2[string, *hujson.ObjectMember] {
	return func(yield func(string, *hujson.ObjectMember) bool) {
		object := v.Value.(*hujson.Object)
		for i := range object.Members {
			member := &object.Members[i]
			if !yield(member.Name.Value.(hujson.Literal).String(), member) {
				return
			}
		}
	}
}

// recordKey notes the line of a key, and reports whether it is the key's first.
func (d *decoder) recordKey(key string, name *hujson.Value) bool {
	if d.has(key) {
		d.failAt(name, key, fmt.Errorf("duplicate key; it is already set on line %d", d.lines[key]))
		return false
	}
	d.lines[key] = d.lineOf(name)
	return true
}

func (d *decoder) decodeStruct(v *hujson.Value, parent string, target reflect.Value) {
	fields, known := keyedFields(target.Type()), keysOf(target.Type())
	for name, member := range members(v) {
		key := fieldKey(parent, name)
		switch i := slices.Index(known, name); {
		case d.tooManyProblems():
			return
		case i < 0:
			d.failAt(&member.Name, key, fmt.Errorf("unknown key; the nearest known key is %s", nearestKey(name, known)))
		case member.Value.Value.Kind() == 'n': // null, which generators write for "not set"
		case !d.recordKey(key, &member.Name):
		case i < len(fields):
			d.decode(&member.Value, key, target.FieldByIndex(fields[i].Index), fields[i].Tag.Get("as"))
		default:
			d.deferred[key] = &member.Value
		}
	}
}

// decodeMap reads an object whose keys are domain names, or the addresses of clients.
func (d *decoder) decodeMap(v *hujson.Value, parent string, target reflect.Value, as string) {
	parseKey := parseName
	if target.Type() == reflect.TypeFor[ClientNames]() {
		parseKey = parseClientAddr
	}
	for text, member := range members(v) {
		name, err := expandEnv(text)
		if err == nil {
			name, err = parseKey(name)
		}
		if err != nil {
			d.failAt(&member.Name, entryKey(parent, text), err)
			continue
		}
		key := entryKey(parent, name)
		if !d.recordKey(key, &member.Name) {
			continue
		}
		if target.IsNil() {
			target.Set(reflect.MakeMap(target.Type()))
		}
		entry := newElement(target.Type().Elem())
		d.decode(&member.Value, key, entry, as)
		target.SetMapIndex(reflect.ValueOf(name), entry)
	}
}

func (d *decoder) decodeList(v *hujson.Value, key string, target reflect.Value, as string) error {
	array, ok := v.Value.(*hujson.Array)
	if !ok && key == "outgoing_ip" {
		array = &hujson.Array{Elements: []hujson.Value{*v}}
	} else if !ok {
		return wrongType(v, "a list in [ ]")
	}
	if len(array.Elements) > maxShortList && isShortList(key, target.Type().Elem(), as) {
		return fmt.Errorf("has %d entries, and the limit is %d", len(array.Elements), maxShortList)
	}
	target.SetZero()
	for i := range array.Elements {
		element := newElement(target.Type().Elem())
		d.lines[indexKey(key, i)] = d.lineOf(&array.Elements[i])
		d.decode(&array.Elements[i], indexKey(key, i), element, as)
		target.Set(reflect.Append(target, element))
	}
	return nil
}

// newElement returns the defaults for an entry of a list or a map.
func newElement(t reflect.Type) reflect.Value {
	element := reflect.New(t)
	switch e := element.Interface().(type) {
	case *Group:
		*e = newGroup()
	case *ForwardRule:
		e.Group = newGroup()
	case *LeaseFile:
		e.Domain = defaultLeaseDomain
	case *Zone:
		e.Missing = "nxdomain"
	}
	return element.Elem()
}

func (d *decoder) decodeServerObject(v *hujson.Value, key string, target reflect.Value) error {
	var object struct {
		Host string `json:"host"`
		Port port   `json:"port"`
	}
	d.decodeStruct(v, key, reflect.ValueOf(&object).Elem())
	if d.failed[fieldKey(key, "host")] {
		d.failed[key] = true
		return nil
	}
	if object.Host == "" {
		return errors.New(`a server needs a "host"`)
	}
	server, err := parseServer(object.Host)
	if err != nil {
		return err
	}
	if object.Port != 0 {
		if server.Port != 0 {
			return fmt.Errorf("%q has a port already; give only one", object.Host)
		}
		server.Port = uint16(object.Port)
	}
	target.Set(reflect.ValueOf(server))
	return nil
}
