package doq

import (
	"encoding/binary"
	"errors"
	"os"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Error codes of RFC 9250 §4.3.
const (
	NoError          = 0
	InternalError    = 1
	ProtocolError    = 2
	RequestCancelled = 3
	ExcessiveLoad    = 4
)

// DoQ is DNS directly on QUIC streams.
var DoQ = Protocol{Transport: wire.QUIC, ALPN: "doq", UniStreams: -1, NoError: NoError, ExcessiveLoad: ExcessiveLoad, Serve: (*Conn).serveDoQ}

func (c *Conn) serveDoQ(conn *quic.Conn) {
	for {
		stream, err := conn.AcceptStream(c.ended)
		if err != nil {
			return
		}
		c.Workers.Go(func() {
			defer c.CloseOnPanic()
			if fault := c.serveStream(stream); fault != "" {
				_ = conn.CloseWithError(ProtocolError, fault) // never fails
			}
		})
	}
}

// serveStream answers one query. It returns what the client did wrong, if that
// ends the connection (RFC 9250 §4.3.3).
func (c *Conn) serveStream(stream *quic.Stream) (fault string) {
	_ = stream.SetReadDeadline(time.Now().Add(c.Timeout())) // never fails
	framed, err := c.ReadStream(stream, tcp.PrefixLen+wire.MaxMessageLen)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "the query did not end in time"
	case errors.Is(err, session.ErrTooMuchHeld):
		return err.Error()
	case err != nil:
		stream.CancelWrite(RequestCancelled)
		return ""
	case len(framed) < tcp.PrefixLen+wire.HeaderLen || int(binary.BigEndian.Uint16(framed)) != len(framed)-tcp.PrefixLen:
		return "a stream must hold exactly one query"
	case binary.BigEndian.Uint16(framed[tcp.PrefixLen:]) != 0:
		return "the message ID must be 0"
	case wire.HasOption(framed[tcp.PrefixLen:], wire.OptionKeepalive):
		return "edns-tcp-keepalive is not allowed"
	}
	reply, _ := c.Exchange(framed[tcp.PrefixLen:], new(c.Client()))
	defer c.Release(reply)
	if c.Hold(reply) && tcp.Sendable(reply) {
		_ = stream.SetWriteDeadline(time.Now().Add(c.Timeout())) // never fails
		if _, err := stream.Write(tcp.AppendMessage(nil, reply)); err == nil && stream.Close() == nil {
			return ""
		}
	}
	stream.CancelWrite(InternalError)
	return ""
}
