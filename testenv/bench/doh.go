package main

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// dohWindow is how much the server may send before we allow more.
const dohWindow = 1 << 30

// doh is DNS over HTTPS (RFC 8484) by GET, on bare HTTP/2 frames: net/http's
// client costs more for each request than the servers do. It reads no response
// headers, as any failure shows in a body that is no answer.
type doh struct {
	framer   *http2.Framer
	encoder  *hpack.Encoder
	block    bytes.Buffer
	partial  map[uint32][]byte // the bodies that have not ended
	received uint32
}

func newDoH(rw *bufio.ReadWriter) (protocol, error) {
	d := &doh{framer: http2.NewFramer(rw, rw), partial: map[uint32][]byte{}}
	d.encoder = hpack.NewEncoder(&d.block)
	d.framer.SetReuseFrames()
	_, err := rw.WriteString(http2.ClientPreface)
	return d, errors.Join(err, d.framer.WriteSettings(), d.framer.WriteWindowUpdate(0, dohWindow))
}

func (d *doh) send(number uint32, query []byte) error {
	d.block.Reset()
	for _, field := range [...]hpack.HeaderField{
		{Name: ":method", Value: "GET"},
		{Name: ":scheme", Value: "https"},
		{Name: ":authority", Value: "dns.test"},
		{Name: ":path", Value: "/dns-query?dns=" + base64.RawURLEncoding.EncodeToString(query), Sensitive: true}, // not indexed
		{Name: "accept", Value: "application/dns-message"},
	} {
		if err := d.encoder.WriteField(field); err != nil {
			return err
		}
	}
	return d.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 2*number + 1, BlockFragment: d.block.Bytes(), EndStream: true, EndHeaders: true})
}

func (d *doh) receive() (uint16, []byte, error) {
	for {
		frame, err := d.framer.ReadFrame()
		if err != nil {
			return 0, nil, err
		}
		body, ended, err := d.handle(frame)
		if ended || err != nil {
			return uint16(frame.Header().StreamID / 2), body, err
		}
	}
}

func (d *doh) handle(frame http2.Frame) (body []byte, ended bool, err error) {
	switch f := frame.(type) {
	case *http2.DataFrame:
		if d.received += f.Length; d.received > dohWindow/2 {
			err, d.received = d.framer.WriteWindowUpdate(0, d.received), 0
		}
		return d.assemble(f), f.StreamEnded(), err
	case *http2.HeadersFrame:
		return nil, f.StreamEnded(), nil
	case *http2.SettingsFrame:
		if size, ok := f.Value(http2.SettingHeaderTableSize); ok {
			d.encoder.SetMaxDynamicTableSize(size)
		}
		if !f.IsAck() {
			err = d.framer.WriteSettingsAck()
		}
	case *http2.PingFrame:
		err = d.framer.WritePing(true, f.Data)
	case *http2.RSTStreamFrame:
		err = fmt.Errorf("the server reset a stream: %v", f.ErrCode)
	case *http2.GoAwayFrame:
		err = fmt.Errorf("the server ended the connection: %v", f.ErrCode)
	}
	return nil, false, err
}

// assemble returns a stream's body so far. It copies only one that comes in parts.
func (d *doh) assemble(f *http2.DataFrame) []byte {
	body, started := d.partial[f.StreamID]
	if !started && f.StreamEnded() {
		return f.Data()
	}
	body = append(body, f.Data()...)
	if d.partial[f.StreamID] = body; f.StreamEnded() {
		delete(d.partial, f.StreamID)
	}
	return body
}
