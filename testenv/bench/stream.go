package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/shortstop-dns/shortstop/testenv"
)

// checkEvery is how many replies on a connection go by for one whose data is checked.
const checkEvery = 512

// A protocol carries numbered queries on one connection. It only buffers what it sends.
type protocol interface {
	send(number uint32, query []byte) error
	// receive returns the low 16 bits of a query's number, and the reply, which
	// lasts until the next call.
	receive() (number uint16, reply []byte, err error)
}

// streams is a load over a few encrypted connections, with inFlight queries among them.
type streams struct {
	*trial
	queries           [][]byte
	next              atomic.Uint64
	answers, failures atomic.Uint64
}

func (t *trial) overTLS(ctx context.Context) (result, error) {
	return t.overStreams(ctx, dotPort, "dot", func(rw *bufio.ReadWriter) (protocol, error) { return &dot{rw: rw}, nil })
}

func (t *trial) overHTTPS(ctx context.Context) (result, error) {
	return t.overStreams(ctx, dohPort, "h2", newDoH)
}

func (t *trial) overStreams(ctx context.Context, port uint16, alpn string, open func(*bufio.ReadWriter) (protocol, error)) (_ result, err error) {
	s := &streams{trial: t}
	for _, q := range t.questions {
		s.queries = append(s.queries, q.pack())
	}
	var pumps sync.WaitGroup
	defer pumps.Wait()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	config := t.certificate.ClientConfig()
	config.NextProtos = []string{alpn}
	for _, from := range testenv.Clients4 {
		conn, err := t.testbed.Client.DialFrom("tcp", from, netip.AddrPortFrom(testenv.Edge4, port))
		if err != nil {
			return result{}, err
		}
		defer conn.Close()
		pumps.Go(func() { fail(s.pump(tls.Client(conn, config), open)) })
	}
	poll := func() (counters, error) {
		return counters{answers: s.answers.Load(), failures: s.failures.Load()}, context.Cause(ctx)
	}
	if _, err := pollUntil(ctx, poll, func(now counters) bool { return now.answers > 2*uint64(len(s.queries)) }); err != nil {
		return result{}, err
	}
	return t.observed(ctx, func() (result, error) { return t.steady(ctx, poll) })
}

// pump sends a query for each reply, until the connection is closed.
func (s *streams) pump(conn io.ReadWriter, open func(*bufio.ReadWriter) (protocol, error)) error {
	const bufferSize = 64 << 10
	w := bufio.NewWriterSize(conn, bufferSize)
	p, err := open(bufio.NewReadWriter(bufio.NewReaderSize(flushingReader{conn, w}, bufferSize), w))
	if err != nil {
		return err
	}
	asked := make([]question, 1<<16)
	for number := uint32(0); ; number++ {
		if int(number) >= inFlight/len(testenv.Clients4) {
			answered, reply, err := p.receive()
			if err != nil {
				return err
			}
			if !isAnswer(reply) {
				s.failures.Add(1)
			} else if s.answers.Add(1)%checkEvery == 0 {
				if err := s.checker.check(asked[answered], reply); err != nil {
					return err
				}
			}
		}
		i := s.next.Add(1) % uint64(len(s.queries))
		asked[uint16(number)] = s.questions[i]
		if err := p.send(number, s.queries[i]); err != nil {
			return err
		}
	}
}

// isAnswer reports whether a message is a whole reply with NOERROR and a record.
func isAnswer(reply []byte) bool {
	const headerLen, response, truncated, rcode = 12, 0x8000, 0x0200, 0x000f
	return len(reply) >= headerLen && binary.BigEndian.Uint16(reply[2:])&(response|truncated|rcode) == response &&
		binary.BigEndian.Uint16(reply[6:]) > 0
}

// A flushingReader sends what is buffered only when there is nothing left to
// read, so that the client writes once for many queries.
type flushingReader struct {
	io.Reader
	pending *bufio.Writer
}

func (r flushingReader) Read(p []byte) (int, error) {
	if err := r.pending.Flush(); err != nil {
		return 0, err
	}
	return r.Reader.Read(p)
}

// dot is DNS over TLS (RFC 7858), with the number as the ID.
type dot struct {
	rw     *bufio.ReadWriter
	buffer [1 << 16]byte
}

func (d *dot) send(number uint32, query []byte) error {
	message := binary.BigEndian.AppendUint16(d.rw.AvailableBuffer(), uint16(len(query)))
	_, err := d.rw.Write(append(binary.BigEndian.AppendUint16(message, uint16(number)), query[2:]...))
	return err
}

func (d *dot) receive() (uint16, []byte, error) {
	if _, err := io.ReadFull(d.rw, d.buffer[:2]); err != nil {
		return 0, nil, err
	}
	reply := d.buffer[:binary.BigEndian.Uint16(d.buffer[:])]
	_, err := io.ReadFull(d.rw, reply)
	return binary.BigEndian.Uint16(d.buffer[:]), reply, err
}
