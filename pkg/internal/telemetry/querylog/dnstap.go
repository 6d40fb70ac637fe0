package querylog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"strings"
	"time"

	dnstap "github.com/dnstap/golang-dnstap"
	framestream "github.com/farsightsec/golang-framestream"
	"google.golang.org/protobuf/proto"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	tapTimeout = 5 * time.Second // for a collector to accept a connection or a write
	tapRedial  = time.Second
)

// A dnstapWriter is the dnstap output: one stream in a file, or one for each connection to a collector.
type dnstapWriter struct {
	network, address string // empty for a file
	identity         []byte

	conn    io.WriteCloser
	stream  *framestream.Writer
	failure error // why there is no conn
	failed  time.Time
	buf     []byte
}

// openTap opens a file at once, and leaves a socket to the first write.
func openTap(target string) (*dnstapWriter, *os.File, error) {
	host, _ := os.Hostname() // the identity is optional
	t := &dnstapWriter{identity: []byte(host)}
	for prefix, network := range map[string]string{"unix:": "unix", "tcp://": "tcp"} {
		if address, ok := strings.CutPrefix(target, prefix); ok {
			t.network, t.address = network, address
			return t, nil, nil
		}
	}
	// Readers stop at the end of a file's first stream, so a second can't be appended.
	if info, err := os.Stat(target); err == nil && info.Mode().Type() == fs.ModeSocket {
		return nil, nil, fmt.Errorf("%s is a socket; write \"unix:%[1]s\"", target)
	} else if err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		if err := os.Rename(target, target+".1"); err != nil {
			return nil, nil, err
		}
	}
	file, err := openFile(target)
	t.conn = file
	return t, file, err
}

func (t *dnstapWriter) write(events []*Event) error {
	if t.conn == nil && (t.network == "" || time.Since(t.failed) < tapRedial) {
		return t.failure
	}
	err := t.send(events)
	if err != nil {
		if t.conn != nil {
			t.conn.Close()
		}
		t.conn, t.stream, t.failure, t.failed = nil, nil, err, time.Now()
	}
	return err
}

func (t *dnstapWriter) start() (err error) {
	if t.conn == nil {
		if t.conn, err = net.DialTimeout(t.network, t.address, tapTimeout); err != nil {
			return err
		}
	}
	t.stream, err = framestream.NewWriter(t.conn, &framestream.WriterOptions{
		ContentTypes: [][]byte{dnstap.FSContentType}, Bidirectional: t.network != "", Timeout: tapTimeout,
	})
	return err
}

func (t *dnstapWriter) send(events []*Event) (err error) {
	if t.stream == nil {
		if err := t.start(); err != nil {
			return err
		}
	}
	for _, event := range events {
		for _, message := range event.messages() {
			frame := dnstap.Dnstap{Type: dnstap.Dnstap_MESSAGE.Enum(), Identity: t.identity, Version: []byte("shortstop"), Message: message}
			if t.buf, err = (proto.MarshalOptions{}).MarshalAppend(t.buf[:0], &frame); err != nil {
				return err
			}
			if _, err := t.stream.WriteFrame(t.buf); err != nil {
				return err
			}
		}
	}
	return t.stream.Flush()
}

func (t *dnstapWriter) close() error {
	if t.conn == nil {
		return nil
	}
	return errors.Join(t.stream.Close(), t.conn.Close())
}

var protocols = [...]dnstap.SocketProtocol{
	wire.UDP: dnstap.SocketProtocol_UDP, wire.TCP: dnstap.SocketProtocol_TCP,
	wire.TLS: dnstap.SocketProtocol_DOT, wire.HTTPS: dnstap.SocketProtocol_DOH,
	wire.QUIC: 7, // DOQ, which is newer than the library's schema
}

// messages returns the query, if it is known, and the response.
func (e *Event) messages() []*dnstap.Message {
	response := e.message(dnstap.Message_CLIENT_RESPONSE)
	response.ResponseTimeSec, response.ResponseTimeNsec = timestamp(e.sent)
	response.ResponseMessage = e.Reply
	if e.Query == nil {
		return []*dnstap.Message{response}
	}
	query := e.message(dnstap.Message_CLIENT_QUERY)
	query.QueryMessage = e.Query
	return []*dnstap.Message{query, response}
}

func (e *Event) message(typ dnstap.Message_Type) *dnstap.Message {
	client, family := e.Client.Addr, dnstap.SocketFamily_INET6
	if client.Addr().Is4() {
		family = dnstap.SocketFamily_INET
	}
	m := &dnstap.Message{
		Type: &typ, SocketFamily: &family, SocketProtocol: &protocols[e.Client.Transport],
		QueryAddress: client.Addr().AsSlice(), QueryPort: new(uint32(client.Port())),
	}
	m.QueryTimeSec, m.QueryTimeNsec = timestamp(e.sent.Add(-e.Elapsed))
	return m
}

func timestamp(t time.Time) (*uint64, *uint32) {
	return new(uint64(t.Unix())), new(uint32(t.Nanosecond()))
}
