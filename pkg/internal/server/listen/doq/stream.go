package doq

import (
	"encoding/binary"
	"errors"
	"os"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Error codes of RFC 9250 §4.3.
const (
	doqNoError          = 0
	doqInternalError    = 1
	doqProtocolError    = 2
	doqRequestCancelled = 3
	doqExcessiveLoad    = 4
)

func (c *quicConn) serveDoQ(conn *quic.Conn) {
	for {
		stream, err := conn.AcceptStream(c.ended)
		if err != nil {
			return
		}
		c.Workers.Go(func() {
			defer c.CloseOnPanic()
			if fault := c.serveStream(stream); fault != "" {
				_ = conn.CloseWithError(doqProtocolError, fault) // never fails
			}
		})
	}
}

// serveStream answers one query. It returns what the client did wrong, if that
// ends the connection (RFC 9250 §4.3.3).
func (c *quicConn) serveStream(stream *quic.Stream) (fault string) {
	_ = stream.SetReadDeadline(time.Now().Add(c.Timeout())) // never fails
	framed, err := c.ReadStream(stream, prefixLen+wire.MaxMessageLen)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "the query did not end in time"
	case errors.Is(err, errTooMuchHeld):
		return err.Error()
	case err != nil:
		stream.CancelWrite(doqRequestCancelled)
		return ""
	case len(framed) < prefixLen+wire.HeaderLen || int(binary.BigEndian.Uint16(framed)) != len(framed)-prefixLen:
		return "a stream must hold exactly one query"
	case binary.BigEndian.Uint16(framed[prefixLen:]) != 0:
		return "the message ID must be 0"
	case wire.HasOption(framed[prefixLen:], wire.OptionKeepalive):
		return "edns-tcp-keepalive is not allowed"
	}
	reply, _ := c.Exchange(framed[prefixLen:])
	defer c.heldBytes.Add(-int64(len(reply)))
	if c.Hold(reply) && sendable(reply) {
		_ = stream.SetWriteDeadline(time.Now().Add(c.Timeout())) // never fails
		if _, err := stream.Write(appendMessage(nil, reply)); err == nil && stream.Close() == nil {
			return ""
		}
	}
	stream.CancelWrite(doqInternalError)
	return ""
}
