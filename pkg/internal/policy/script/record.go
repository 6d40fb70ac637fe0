package script

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A field is one key of a record table.
type field struct {
	key       lua.LValue
	otherwise lua.LValue // nil if the field is required
	encode    func(m *machine, data []byte, value lua.LValue) ([]byte, error)
}

// A recordKind is a type of record that scripts can make.
type recordKind struct {
	fields []field // of its data, in the order of the constructor's arguments
	order  []int   // of the fields on the wire
}

const (
	defaultTTL   = 60
	maxTextChunk = 255
	recordSteps  = 50
)

var (
	nameField = field{key: lua.LString("name"), encode: encodeName}
	typeKey   = lua.LValue(lua.LString("type"))
	ttlKey    = lua.LValue(lua.LString("ttl"))
)

var recordKinds = map[wire.Type]recordKind{
	wire.TypeA:     oneField("address", encodeAddress("IPv4", netip.Addr.Is4)),
	wire.TypeAAAA:  oneField("address", encodeAddress("IPv6", netip.Addr.Is6)),
	wire.TypeCNAME: oneField("target", encodeName),
	wire.TypeNS:    oneField("nsdname", encodeName),
	wire.TypePTR:   oneField("ptrdname", encodeName),
	wire.TypeTXT:   oneField("text", encodeText),
	wire.TypeMX: {order: []int{1, 0}, fields: []field{
		{lua.LString("exchange"), nil, encodeName},
		{lua.LString("preference"), number(10), encodeUint16},
	}},
	wire.TypeSRV: {order: []int{2, 3, 1, 0}, fields: []field{
		{lua.LString("target"), nil, encodeName},
		{lua.LString("port"), nil, encodeUint16},
		{lua.LString("priority"), number(0), encodeUint16},
		{lua.LString("weight"), number(0), encodeUint16},
	}},
}

func oneField(key string, encode func(*machine, []byte, lua.LValue) ([]byte, error)) recordKind {
	return recordKind{order: []int{0}, fields: []field{{key: lua.LString(key), encode: encode}}}
}

// dnsLibrary has a constructor for each kind: a_record, mx_record and so on.
func dnsLibrary() library {
	constructors := library{}
	for typ, kind := range recordKinds {
		constructors[strings.ToLower(typ.String())+"_record"] = func(m *machine) int {
			t := m.newTable(0)
			t.set(m, nameField.key, m.arg(1))
			t.set(m, typeKey, number(int(typ)))
			for i, f := range kind.fields {
				t.set(m, f.key, orElse(m.arg(2+i), f.otherwise))
			}
			t.set(m, ttlKey, orElse(m.arg(2+len(kind.fields)), number(defaultTTL)))
			// Checked now for the sake of the line, and again when it is returned.
			if _, err := m.record(t); err != nil {
				m.failf("dns.%s: %s", m.callee, err)
			}
			return m.results(t)
		}
	}
	return constructors
}

func orElse(value, otherwise lua.LValue) lua.LValue {
	if value == lua.LNil && otherwise != nil {
		return otherwise
	}
	return value
}

// record turns a record table, whoever made it, into a set of one record.
func (m *machine) record(value lua.LValue) (wire.RRset, error) {
	m.work(recordSteps)
	t, ok := value.(*table)
	if !ok {
		return wire.RRset{}, m.unexpected(value, "a record table")
	}
	name, err := nameField.appendFrom(m, nil, t)
	if err != nil {
		return wire.RRset{}, err
	}
	typ, err := m.recordType(t.get(m, typeKey))
	if err != nil {
		return wire.RRset{}, fmt.Errorf("type: %w", err)
	}
	ttl, err := m.inRange(orElse(t.get(m, ttlKey), number(defaultTTL)), math.MaxInt32)
	if err != nil {
		return wire.RRset{}, fmt.Errorf("ttl: %w", err)
	}
	var data []byte
	kind := recordKinds[typ]
	for _, i := range kind.order {
		if data, err = kind.fields[i].appendFrom(m, data, t); err != nil {
			return wire.RRset{}, err
		}
	}
	return wire.NewRRset(wire.Name(name), typ, ttl, data), nil
}

func (f field) appendFrom(m *machine, data []byte, t *table) ([]byte, error) {
	data, err := f.encode(m, data, orElse(t.get(m, f.key), f.otherwise))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.key, err)
	}
	return data, nil
}

// recordType takes a code or a mnemonic.
func (m *machine) recordType(value lua.LValue) (wire.Type, error) {
	code, numeric := value.(lua.LNumber)
	mnemonic, _ := value.(lua.LString)
	for typ := range recordKinds {
		if numeric && code == lua.LNumber(typ) || !numeric && strings.EqualFold(string(mnemonic), typ.String()) {
			return typ, nil
		}
	}
	return 0, m.unexpected(value, "A, AAAA, CNAME, MX, NS, PTR, SRV or TXT")
}

func (m *machine) unexpected(value lua.LValue, want string) error {
	const shown = 64
	switch v := value.(type) {
	case lua.LString:
		return fmt.Errorf("expected %s, got %q", want, string(v[:min(len(v), shown)]))
	case lua.LNumber:
		return fmt.Errorf("expected %s, got %s", want, m.display(v))
	}
	return fmt.Errorf("expected %s, got %s", want, value.Type())
}

// inRange drops any fraction: Lua has no integers.
func (m *machine) inRange(value lua.LValue, most uint32) (uint32, error) {
	if n, ok := m.toNumber(value); ok && n >= 0 && n <= float64(most) {
		return uint32(n), nil
	}
	return 0, m.unexpected(value, fmt.Sprintf("a number from 0 to %d", most))
}

func encodeUint16(m *machine, data []byte, value lua.LValue) ([]byte, error) {
	n, err := m.inRange(value, math.MaxUint16)
	return binary.BigEndian.AppendUint16(data, uint16(n)), err
}

func encodeName(m *machine, data []byte, value lua.LValue) ([]byte, error) {
	if text, ok := value.(lua.LString); ok && len(text) <= wire.MaxNameText {
		m.work(len(text))
		if !wire.IsASCII(string(text)) {
			m.work(len(text) * len(text)) // Punycode is quadratic
		}
		if name, err := wire.ParseName(string(text)); err == nil {
			return append(data, name...), nil
		}
	}
	return nil, m.unexpected(value, "a domain name")
}

func encodeAddress(family string, inFamily func(netip.Addr) bool) func(*machine, []byte, lua.LValue) ([]byte, error) {
	return func(m *machine, data []byte, value lua.LValue) ([]byte, error) {
		m.scan(value)
		text, _ := value.(lua.LString)
		if addr, err := netip.ParseAddr(string(text)); err == nil && inFamily(addr) && addr.Zone() == "" {
			return append(data, addr.AsSlice()...), nil
		}
		return nil, m.unexpected(value, "an "+family+" address")
	}
}

// encodeText cuts a text into the strings of 255 bytes that a TXT record holds.
func encodeText(m *machine, data []byte, value lua.LValue) ([]byte, error) {
	text, ok := m.toText(value)
	if !ok {
		return nil, m.unexpected(value, "a string")
	}
	if len(text) > maxAnswerBytes {
		return nil, errors.New("too long for a DNS message")
	}
	size := len(text) + len(text)/maxTextChunk + 1
	m.allocateString(size)
	data = slices.Grow(data, size)
	for {
		chunk := text[:min(len(text), maxTextChunk)]
		data = append(append(data, byte(len(chunk))), chunk...)
		if text = text[len(chunk):]; text == "" {
			return data, nil
		}
	}
}
