// This is an HTTP/2 server (RFC 9113) for DNS alone, on x/net's framer and HPACK
// decoder. It exists for speed: BenchmarkHits measures 5.0 µs of processor time for
// a query, against 82 µs through net/http's server (see docs/encrypted-dns.md). That
// one spends a goroutine and several hand-overs on each request; this one answers
// the hits of one read inline, and writes their replies together.

package doh

import (
	"encoding/binary"
	"errors"
	"io"
	"math"
	"net/http"
	"slices"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Sizes from RFC 9113.
const (
	frameHeaderLen   = 9
	DefaultWindow    = 65535
	DefaultFrameSize = 16 << 10
	DefaultTableSize = 4096
)

const (
	// receiveWindow lets a body grow too long, so that we can say so. What
	// arrives is taken at once, and MaxHeldBytes is the true bound.
	receiveWindow = 1 << 20
	// MaxCredit stops floods. Each frame costs a credit and each answer earns some,
	// which covers those of resets, PINGs, SETTINGS, CONTINUATIONs and empty frames.
	MaxCredit       = 2000
	creditPerAnswer = 16
)

var (
	errProtocol    = http2.ConnectionError(http2.ErrCodeProtocol)
	errFlowControl = http2.ConnectionError(http2.ErrCodeFlowControl)
	errCompression = http2.ConnectionError(http2.ErrCodeCompression)
	errFlood       = http2.ConnectionError(http2.ErrCodeEnhanceYourCalm)
)

// An h2Conn is the server's side of one connection.
type h2Conn struct {
	*tcp.Conn
	altSvc  string
	framer  *http2.Framer
	decoder *hpack.Decoder
	block   headerBlock // the one being read
	unused  *h2Stream   // one to use again

	// The session's lock guards the rest.
	streams      map[uint32]*h2Stream
	blocked      []*h2Stream // those whose replies wait for a window
	lastID       uint32
	credit       int
	held         int
	unreturned   int // bytes of the receive window that the client has used
	window       int // for sending, of the connection
	streamWindow int // for sending, of a new stream
}

// An h2Stream is one request and its reply.
type h2Stream struct {
	Request
	id       uint32
	length   int // from content-length, or -1
	complete bool
	private  bool // see isPrivate
	held     int  // its share of the connection's
	window   int
	unsent   []byte
}

// ServeHTTP2 serves a connection that has agreed on "h2", until it ends.
func ServeHTTP2(conn *tcp.Conn, altSvc string) {
	c := &h2Conn{
		Conn: conn, altSvc: altSvc, framer: http2.NewFramer(nil, conn.Stream),
		streams: map[uint32]*h2Stream{}, credit: MaxCredit, window: DefaultWindow, streamWindow: DefaultWindow,
	}
	c.Send = c.writeRecords
	c.framer.SetReuseFrames()
	c.framer.SetMaxReadFrameSize(DefaultFrameSize)
	c.decoder = hpack.NewDecoder(DefaultTableSize, c.block.add)
	c.decoder.SetMaxStringLength(MaxHeaderBytes)
	err := c.readPreface()
	if err == nil {
		err = c.serve()
	}
	c.Locked(func() { c.goAway(err) })
}

func (c *h2Conn) readPreface() error {
	c.Locked(c.sendSettings)
	preface := make([]byte, len(http2.ClientPreface))
	if _, err := io.ReadFull(c.Stream, preface); err != nil || string(preface) != http2.ClientPreface {
		return errProtocol
	}
	frame, err := c.framer.ReadFrame()
	settings, ok := frame.(*http2.SettingsFrame)
	if err != nil || !ok || settings.IsAck() {
		return errProtocol
	}
	c.Locked(func() { err = c.onSettings(settings) })
	return err
}

func (c *h2Conn) serve() error {
	var space []byte
	for c.AwaitRoom() {
		frame, err := c.framer.ReadFrame()
		var ready *h2Stream
		c.Locked(func() { ready, err = c.onRead(frame, err) })
		if err != nil {
			return err
		}
		if ready != nil {
			space = c.respond(ready, space[:0])
		}
	}
	return nil
}

// respond returns the space for the next reply.
func (c *h2Conn) respond(s *h2Stream, space []byte) []byte {
	packet, client, status := s.accept(&c.Session)
	if status == http.StatusOK {
		c.Conns.Queries.Add(1)
		s.private = isPrivate(&c.Session, &client)
		reply, outcome := c.Answer(space, packet, &client)
		if outcome == session.Pending {
			c.Locked(c.BeginQuery)
			c.Resolve(packet, &client, func(reply []byte) {
				c.Locked(func() { c.sendAnswer(s, reply); c.FlushSoon() })
			})
			s.Body = nil
			return space
		}
		if outcome == session.Replied {
			c.Locked(func() { c.BeginQuery(); c.sendAnswer(s, reply); c.recycle(s) })
			return reply
		}
		status = statusOf(reply, outcome)
	}
	c.Locked(func() { c.sendStatus(s, status) })
	return space
}

// The methods below need the lock.

// onRead acts on the result of reading a frame, and returns the request that it completes, if any.
func (c *h2Conn) onRead(frame http2.Frame, err error) (ready *h2Stream, _ error) {
	if c.credit--; c.credit < 0 {
		return nil, errFlood
	}
	if err == nil {
		ready, err = c.onFrame(frame)
	} else if _, ok := errors.AsType[http2.StreamError](err); ok {
		return nil, errProtocol // it may have been a header block, which the decoder has now missed
	}
	return ready, err
}

func (c *h2Conn) onFrame(frame http2.Frame) (*h2Stream, error) {
	switch f := frame.(type) {
	case *http2.HeadersFrame:
		c.block = headerBlock{id: f.StreamID, endsStream: f.StreamEnded(), length: -1}
		return c.onFragment(f.HeaderBlockFragment(), f.HeadersEnded())
	case *http2.ContinuationFrame: // the framer has checked the order
		return c.onFragment(f.HeaderBlockFragment(), f.HeadersEnded())
	case *http2.DataFrame:
		return c.onData(f)
	case *http2.SettingsFrame:
		return nil, c.onSettings(f)
	case *http2.WindowUpdateFrame:
		return nil, c.onWindowUpdate(f)
	case *http2.RSTStreamFrame:
		s, err := c.findStream(f.StreamID)
		if s != nil {
			c.closeStream(s)
		}
		return nil, err
	case *http2.PingFrame:
		if !f.IsAck() {
			c.sendFrame(http2.FramePing, http2.FlagPingAck, 0, f.Data[:])
		}
	case *http2.PushPromiseFrame:
		return nil, errProtocol
	}
	return nil, nil
}

// findStream returns nil for a stream that is over: its last frames may have been under way.
func (c *h2Conn) findStream(id uint32) (*h2Stream, error) {
	if id > c.lastID || id%2 == 0 {
		return nil, errProtocol
	}
	return c.streams[id], nil
}

func (c *h2Conn) onFragment(fragment []byte, last bool) (*h2Stream, error) {
	if c.block.wireSize += len(fragment); c.block.wireSize > 2*MaxHeaderBytes {
		return nil, errFlood
	}
	if _, err := c.decoder.Write(fragment); err != nil || last && c.decoder.Close() != nil {
		return nil, errCompression
	}
	switch id := c.block.id; {
	case !last:
		return nil, nil
	case id > c.lastID && id%2 == 1:
		c.lastID = id
		return c.openStream(&c.block), nil
	}
	s, err := c.findStream(c.block.id)
	if s == nil {
		return nil, err
	}
	if s.complete || !c.block.areTrailers() {
		return nil, errProtocol
	}
	return c.completed(s), nil
}

func (c *h2Conn) openStream(block *headerBlock) *h2Stream {
	s := c.unused
	if c.unused = nil; s == nil {
		s = new(h2Stream)
	}
	block.Body = s.Body[:0]
	*s = h2Stream{Request: block.Request, id: block.id, length: block.length, window: c.streamWindow}
	c.streams[s.id] = s
	switch {
	case block.size > MaxHeaderBytes:
		s.complete = block.endsStream
		c.sendStatus(s, http.StatusRequestHeaderFieldsTooLarge)
	case !block.isRequest():
		c.reset(s, http2.ErrCodeProtocol)
	case len(c.streams) > session.MaxOutstanding || !c.hold(s, len(s.Method)+len(s.Target)+len(s.ContentType)+len(s.ForwardedFor)):
		c.reset(s, http2.ErrCodeRefusedStream)
	case block.endsStream:
		return c.completed(s)
	}
	return nil
}

func (c *h2Conn) onData(f *http2.DataFrame) (*h2Stream, error) {
	if c.unreturned += int(f.Length); c.unreturned >= receiveWindow/2 {
		c.sendNumber(http2.FrameWindowUpdate, 0, uint32(c.unreturned))
		c.unreturned = 0
	}
	s, err := c.findStream(f.StreamID)
	switch {
	case s == nil:
	case s.complete:
		c.reset(s, http2.ErrCodeStreamClosed)
	case len(s.Body)+len(f.Data()) > wire.MaxMessageLen:
		s.complete = f.StreamEnded()
		c.sendStatus(s, http.StatusRequestEntityTooLarge)
	case !c.hold(s, len(f.Data())):
		c.reset(s, http2.ErrCodeRefusedStream)
	default:
		if s.Body = append(s.Body, f.Data()...); f.StreamEnded() {
			return c.completed(s), nil
		}
	}
	return nil, err
}

func (c *h2Conn) completed(s *h2Stream) *h2Stream {
	if s.length >= 0 && s.length != len(s.Body) {
		c.reset(s, http2.ErrCodeProtocol)
		return nil
	}
	s.complete = true
	return s
}

func (c *h2Conn) onSettings(f *http2.SettingsFrame) error {
	if f.IsAck() {
		return nil
	}
	c.credit -= f.NumSettings()
	before := c.streamWindow
	err := f.ForeachSetting(func(setting http2.Setting) error {
		if setting.ID == http2.SettingInitialWindowSize {
			c.streamWindow = int(setting.Val)
		}
		return setting.Valid()
	})
	if err != nil {
		return err
	}
	for _, s := range c.streams {
		if !widen(&s.window, c.streamWindow-before) {
			return errFlowControl
		}
	}
	c.sendFrame(http2.FrameSettings, http2.FlagSettingsAck, 0, nil)
	c.resume()
	return nil
}

func (c *h2Conn) onWindowUpdate(f *http2.WindowUpdateFrame) error {
	window := &c.window
	if f.StreamID != 0 {
		s, err := c.findStream(f.StreamID)
		if s == nil {
			return err
		}
		window = &s.window
	}
	if !widen(window, int(f.Increment)) {
		return errFlowControl
	}
	c.resume()
	return nil
}

func widen(window *int, by int) (ok bool) {
	ok = int64(*window)+int64(by) <= math.MaxInt32
	*window += by
	return ok
}

// hold reports whether the connection may keep more bytes for a stream.
func (c *h2Conn) hold(s *h2Stream, size int) bool {
	s.held, c.held = s.held+size, c.held+size
	return c.held <= session.MaxHeldBytes
}

func (c *h2Conn) closeStream(s *h2Stream) {
	delete(c.streams, s.id)
	c.held -= s.held
	if s.unsent != nil {
		s.unsent = nil
		c.blocked = slices.DeleteFunc(c.blocked, func(other *h2Stream) bool { return other == s })
	}
}

// recycle spares the next request two allocations. No resolution may know s.
func (c *h2Conn) recycle(s *h2Stream) {
	if s.unsent == nil {
		c.unused = s
	}
}

func (c *h2Conn) goAway(cause error) {
	code, failed := errors.AsType[http2.ConnectionError](cause)
	if errors.Is(cause, http2.ErrFrameTooLarge) {
		code, failed = http2.ConnectionError(http2.ErrCodeFrameSize), true
	}
	if failed {
		clear(c.streams)
	}
	c.sendFrame(http2.FrameGoAway, 0, 0, binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, c.lastID), uint32(code)))
	c.Flush()
}
