package proxyproto

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"
)

const (
	ends4 = "\xc0\x00\x02\x07" + "\x0a\x00\x00\x01" + "\x30\x39\x00\x35"
	ends6 = "\x20\x01\x0d\xb8\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x07" + "0123456789abcdef" + "\x30\x39\x00\x35"
)

func header(kind, body string) string {
	return signature + kind + string([]byte{byte(len(body) >> 8), byte(len(body))}) + body
}

var (
	client4 = netip.MustParseAddrPort("192.0.2.7:12345")
	cases   = map[string]struct {
		data string
		want Header
		err  error
	}{
		"UDP":         {header("\x21\x12", ends4), Header{Client: client4, UDP: true}, nil},
		"TCP, TLVs":   {header("\x21\x11", ends4+"\xe0\x00\x02hi\x04\x00\x00"), Header{Client: client4}, nil},
		"IPv6":        {header("\x21\x21", ends6), Header{Client: netip.MustParseAddrPort("[2001:db8::7]:12345")}, nil},
		"mapped":      {header("\x21\x21", strings.Repeat("\x00", 10)+"\xff\xff"+ends4[:4]+ends6[16:]), Header{Client: client4}, nil},
		"LOCAL":       {header("\x20\x00", ""), Header{Local: true}, nil},
		"LOCAL, ends": {header("\x20\x11", ends4), Header{Local: true}, nil},
		"version 1":   {"PROXY TCP4 192.0.2.7 10.0.0.1 12345 53\r\n", Header{}, ErrMissing},
		"version 3":   {header("\x31\x11", ends4), Header{}, ErrVersion},
		"command":     {header("\x22\x11", ends4), Header{}, ErrCommand},
		"no family":   {header("\x21\x00", ""), Header{}, ErrFamily},
		"no protocol": {header("\x21\x10", ends4), Header{}, ErrFamily},
		"short ends":  {header("\x21\x21", ends4), Header{}, ErrTruncated},
		"short TLV":   {header("\x21\x11", ends4+"\xe0\x00\x03hi"), Header{}, ErrTruncated},
		"short body":  {header("\x21\x11", ends4)[:18], Header{}, ErrTruncated},
		"too long":    {header("\x20\x00", strings.Repeat("x", MaxLen)), Header{}, ErrTooLong},
	}
)

func TestParse(t *testing.T) {
	for name, c := range cases {
		data := []byte(c.data + "query")
		got, rest, err := Parse(data)
		if got != c.want || !errors.Is(err, c.err) || err == nil && string(rest) != "query" {
			t.Errorf("%s: got %+v, %q, %v; want %+v, %v", name, got, rest, err, c.want, c.err)
		}
		if n := testing.AllocsPerRun(10, func() { _, _, _ = Parse(data) }); n > 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}

// FuzzParse holds a stream and a datagram to the same reading.
func FuzzParse(f *testing.F) {
	for _, c := range cases {
		f.Add([]byte(c.data + "query"))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		want, rest, wantErr := Parse(data)
		stream := bytes.NewReader(data)
		got, err := Read(iotest.OneByteReader(stream))
		if len(data) == 0 {
			wantErr = io.EOF
		}
		if got != want || !errors.Is(err, wantErr) {
			t.Fatalf("Read gives %+v, %v, and Parse %+v, %v", got, err, want, wantErr)
		}
		if err == nil && (stream.Len() != len(rest) || len(data)-len(rest) > MaxLen || got.Local == got.Client.IsValid()) {
			t.Fatalf("%+v: Read leaves %d bytes, and Parse %d", got, stream.Len(), len(rest))
		}
	})
}
