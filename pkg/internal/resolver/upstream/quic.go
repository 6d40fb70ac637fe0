package upstream

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"

	"github.com/quic-go/quic-go"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Error codes of RFC 9250 §4.3.
const (
	doqNoError          = 0
	doqRequestCancelled = 3
)

// A quicConn carries DNS over QUIC (RFC 9250), each query on a stream of its own.
type quicConn struct {
	*quic.Conn
	socket *net.UDPConn
}

func dialQUIC(ctx context.Context, to dialTarget) (multiplexer, error) {
	ctx, cancel := context.WithTimeout(ctx, to.timeout)
	defer cancel()
	socket, err := net.DialUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(to.source, 0)), net.UDPAddrFromAddrPort(to.Addr))
	if err != nil {
		return nil, err
	}
	config := to.TLS.Clone()
	config.NextProtos = []string{"doq"}
	conn, err := quic.Dial(ctx, connectedSocket{socket, socket}, socket.RemoteAddr(), config, &quic.Config{
		HandshakeIdleTimeout: to.timeout, MaxIdleTimeout: tlsIdleTime, MaxIncomingStreams: -1, MaxIncomingUniStreams: -1,
	})
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	return quicConn{conn, socket}, nil
}

func (q quicConn) roundTrip(ctx context.Context, query []byte) ([]byte, error) {
	stream, err := q.OpenStreamSync(ctx)
	if err != nil {
		return nil, err
	}
	cancel := func() {
		stream.CancelRead(doqRequestCancelled)
		stream.CancelWrite(doqRequestCancelled)
	}
	defer context.AfterFunc(ctx, cancel)()
	// A write fails only if the read will, or if the server has read enough.
	_, _ = stream.Write(appendFramed(nil, query))
	_ = stream.Close()
	framed, err := io.ReadAll(io.LimitReader(stream, prefixLen+wire.MaxMessageLen+1))
	if reset, ok := errors.AsType[*quic.StreamError](err); ok {
		return nil, queryError{fmt.Errorf("the server turned the query down with DoQ error %d", reset.ErrorCode)}
	} else if err != nil {
		return nil, err
	}
	if len(framed) < prefixLen || int(binary.BigEndian.Uint16(framed)) != len(framed)-prefixLen {
		cancel()
		return nil, queryError{errMalformed}
	}
	return framed[prefixLen:], nil
}

func (q quicConn) wait(ctx context.Context) error {
	defer q.socket.Close()
	select {
	case <-ctx.Done():
		_ = q.CloseWithError(doqNoError, "") // never fails
		return ctx.Err()
	case <-q.Context().Done():
		return context.Cause(q.Context())
	}
}

// A connectedSocket lets quic-go use a socket that has one peer, on which a
// closed port is an error at once rather than a timeout.
type connectedSocket struct {
	net.Conn
	socketBuffers
}

type socketBuffers interface {
	SetReadBuffer(bytes int) error
	SetWriteBuffer(bytes int) error
}

func (s connectedSocket) ReadFrom(packet []byte) (int, net.Addr, error) {
	n, err := s.Read(packet)
	return n, s.RemoteAddr(), err
}

func (s connectedSocket) WriteTo(packet []byte, _ net.Addr) (int, error) { return s.Write(packet) }

// quicCause puts the end of a QUIC connection in plain words, or returns nil.
// To package errors, all of these are net.ErrClosed.
func quicCause(err error) error {
	if failure, ok := errors.AsType[*quic.TransportError](err); ok {
		return errors.New(failure.Error())
	}
	if closed, ok := errors.AsType[*quic.ApplicationError](err); ok && closed.Remote {
		return fmt.Errorf("%w with DoQ error %d", errHungUp, closed.ErrorCode)
	}
	if _, ok := errors.AsType[*quic.StatelessResetError](err); ok {
		return errHungUp
	}
	if _, ok := errors.AsType[*quic.VersionNegotiationError](err); ok {
		return errors.New("the server speaks another version of QUIC")
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return errNoReply
	}
	return nil
}
