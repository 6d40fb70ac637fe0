package doh

import (
	"bytes"
	"encoding/binary"
	"net/http"
	"strconv"

	"golang.org/x/net/http2"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
)

// Replies use HPACK's static table alone (RFC 7541), so encoding them takes no
// state and no search. These are indexes into it.
const (
	fieldStatus        = 8 // with the value 200
	fieldAllow         = 22
	fieldCacheControl  = 24
	fieldContentLength = 28
	fieldContentType   = 31

	indexedField = 0x80
	// emptyTable starts each block, and meets any table size that a client may set.
	emptyTable = 0x20
	// maxBlockLen has room for the fields of any reply.
	maxBlockLen = 128
)

// appendField appends a literal field that is not to be indexed. All our values are under 127 bytes.
func appendField[Text string | []byte](block []byte, index byte, value Text) []byte {
	const prefixMax = 15
	if index >= prefixMax {
		block, index = append(block, prefixMax), index-prefixMax
	}
	return append(append(block, index, byte(len(value))), value...)
}

// writeRecords gives each reply a TLS record of its own, and all one system
// call. Some clients, dnsperf among them, take only one reply from a record.
func (c *h2Conn) writeRecords(frames []byte) error {
	c.Buffered.Cork()
	for len(frames) > 0 {
		size := throughFirstReply(frames)
		if _, err := c.Stream.Write(frames[:size]); err != nil {
			return err
		}
		frames = frames[size:]
	}
	return c.Buffered.Uncork()
}

// throughFirstReply measures frames up to the end of the first reply's body, if there is one.
func throughFirstReply(frames []byte) (size int) {
	for ended := false; !ended && size < len(frames); {
		header := frames[size:]
		size += frameHeaderLen + int(binary.BigEndian.Uint32(header)>>8)
		ended = http2.FrameType(header[3]) == http2.FrameData && http2.Flags(header[4]).Has(http2.FlagDataEndStream)
	}
	return size
}

// The methods below need the lock, and only fill the queue.

func (c *h2Conn) sendFrame(kind http2.FrameType, flags http2.Flags, id uint32, payload []byte) {
	c.Queue = append(binary.BigEndian.AppendUint32(c.Queue, uint32(len(payload))<<8|uint32(kind)), byte(flags))
	c.Queue = append(binary.BigEndian.AppendUint32(c.Queue, id), payload...)
}

func (c *h2Conn) sendNumber(kind http2.FrameType, id, number uint32) {
	c.sendFrame(kind, 0, id, binary.BigEndian.AppendUint32(nil, number))
}

func (c *h2Conn) sendSettings() {
	var payload []byte
	for _, setting := range []http2.Setting{
		{ID: http2.SettingMaxConcurrentStreams, Val: session.MaxOutstanding},
		{ID: http2.SettingInitialWindowSize, Val: receiveWindow},
		{ID: http2.SettingMaxHeaderListSize, Val: MaxHeaderBytes},
	} {
		payload = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(payload, uint16(setting.ID)), setting.Val)
	}
	c.sendFrame(http2.FrameSettings, 0, 0, payload)
	c.sendNumber(http2.FrameWindowUpdate, 0, receiveWindow-DefaultWindow)
}

func (c *h2Conn) reset(s *h2Stream, code http2.ErrCode) {
	c.sendNumber(http2.FrameRSTStream, s.id, uint32(code))
	c.closeStream(s)
}

func (c *h2Conn) sendHeaders(s *h2Stream, flags http2.Flags, block []byte) {
	const altSvcName = "\x00\x07alt-svc" // a literal field whose name is not in the table
	if c.altSvc != "" {
		block = append(append(append(block, altSvcName...), byte(len(c.altSvc))), c.altSvc...)
	}
	c.sendFrame(http2.FrameHeaders, flags|http2.FlagHeadersEndHeaders, s.id, block)
}

// sendStatus turns a request down, and tells a client that is still sending to stop.
func (c *h2Conn) sendStatus(s *h2Stream, status int) {
	block := appendField([]byte{emptyTable}, fieldStatus, strconv.Itoa(status))
	if status == http.StatusMethodNotAllowed {
		block = appendField(block, fieldAllow, allowedMethods)
	}
	c.sendHeaders(s, http2.FlagHeadersEndStream, block)
	if s.complete {
		c.closeStream(s)
	} else {
		c.reset(s, http2.ErrCodeNo)
	}
}

// sendAnswer queues an outstanding reply. It counts as sent even if a window holds
// it back: the delay is then the client's, so the idle timeout runs.
func (c *h2Conn) sendAnswer(s *h2Stream, reply []byte) {
	if c.Closed || c.streams[s.id] != s {
		c.EndQueries(1)
		return
	}
	c.Queued++
	c.credit = min(c.credit+creditPerAnswer, MaxCredit)
	if !tcp.Sendable(reply) {
		c.sendStatus(s, statusOf(reply, session.Pending))
		return
	}
	var text [len("private, max-age=2147483647")]byte
	block := append(make([]byte, 0, maxBlockLen), emptyTable, indexedField|fieldStatus)
	block = appendField(block, fieldContentType, ContentType)
	block = appendField(block, fieldContentLength, strconv.AppendInt(text[:0], int64(len(reply)), 10))
	c.sendHeaders(s, 0, appendField(block, fieldCacheControl, appendCacheControl(text[:0], reply, s.private)))
	switch rest := c.sendData(s, reply); {
	case len(rest) == 0:
		c.closeStream(s)
	case c.hold(s, len(rest)):
		s.unsent, c.blocked = bytes.Clone(rest), append(c.blocked, s)
	default:
		c.reset(s, http2.ErrCodeEnhanceYourCalm)
	}
}

// sendData returns what the windows hold back.
func (c *h2Conn) sendData(s *h2Stream, data []byte) (rest []byte) {
	for {
		size := min(len(data), c.window, s.window, DefaultFrameSize)
		if size <= 0 {
			return data
		}
		var flags http2.Flags
		if size == len(data) {
			flags = http2.FlagDataEndStream
		}
		c.sendFrame(http2.FrameData, flags, s.id, data[:size])
		data, c.window, s.window = data[size:], c.window-size, s.window-size
	}
}

// resume goes on with the replies that were held back, oldest first.
func (c *h2Conn) resume() {
	waiting := c.blocked
	c.blocked = nil
	for _, s := range waiting {
		if s.unsent = c.sendData(s, s.unsent); len(s.unsent) == 0 {
			c.closeStream(s)
		} else {
			c.blocked = append(c.blocked, s)
		}
	}
}
