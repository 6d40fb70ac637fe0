package listen

import (
	"bytes"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"testing/iotest"

	"github.com/miekg/dns"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doh"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// FuzzPadding holds what package wire reads and writes against the library.
func FuzzPadding(f *testing.F) {
	f.Add(queryFor("a.", &dns.EDNS0_EDE{ExtraText: "why"}, &dns.EDNS0_PADDING{}))
	f.Add(queryFor("a.", &dns.EDNS0_LOCAL{Code: 65001, Data: make([]byte, 65490)}))
	denial := new(dns.Msg).SetQuestion("a.", dns.TypeA).SetEdns0(1232, false)
	denial.Ns = []dns.RR{&dns.SOA{Hdr: dns.RR_Header{Name: "a.", Rrtype: dns.TypeSOA, Ttl: 60}, Ns: "b.a.", Mbox: "a.", Minttl: 5}}
	denial.Compress = true
	f.Add(packed(denial))
	f.Fuzz(func(t *testing.T, msg []byte) {
		maxAge, asked, padded := wire.MaxAge(msg), wire.HasOption(msg, wire.OptionPadding), wire.Pad(bytes.Clone(msg), wire.ReplyBlock)
		if len(padded) != len(msg) && len(padded)%wire.ReplyBlock != 0 && len(padded) != wire.MaxMessageLen {
			t.Errorf("%d bytes were padded to %d", len(msg), len(padded))
		}
		m := unpackExactly(msg)
		if m == nil {
			return
		}
		least, opts := uint32(math.MaxUint32), []*dns.OPT{}
		for _, rr := range slices.Concat(m.Answer, m.Ns, m.Extra) {
			switch rr := rr.(type) {
			case *dns.OPT:
				opts = append(opts, rr)
			case *dns.SOA:
				least = min(least, rr.Hdr.Ttl, rr.Minttl)
			default:
				least = min(least, rr.Header().Ttl)
			}
		}
		if least > math.MaxInt32 {
			least = 0
		}
		isPadding := func(option dns.EDNS0) bool { return option.Option() == dns.EDNS0PADDING }
		if want := len(opts) > 0 && slices.ContainsFunc(opts[0].Option, isPadding); maxAge != least || asked != want {
			t.Errorf("max-age %d and padding %v, want %d and %v", maxAge, asked, least, want)
		}
		if added := len(padded) - len(msg); added > 0 {
			opts[0].Option = append(opts[0].Option, &dns.EDNS0_PADDING{Padding: make([]byte, added-4)})
		}
		if want := packed(m); !bytes.Equal(padded, want) {
			t.Errorf("padded to\n%x, want\n%x", padded, want)
		}
	})
}

// unpackExactly returns nil unless the library would have written just these bytes.
func unpackExactly(packet []byte) *dns.Msg {
	m := new(dns.Msg)
	if m.Unpack(packet) != nil {
		return nil
	}
	for _, m.Compress = range []bool{false, true} {
		if again, err := m.Pack(); err == nil && bytes.Equal(again, packet) {
			return m
		}
	}
	return nil
}

// A transcript is a connection whose client has sent all that it will.
type transcript struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (c *transcript) Read(p []byte) (int, error)  { return c.in.Read(p) }
func (c *transcript) Write(p []byte) (int, error) { return c.out.Write(p) }
func (c *transcript) Close() error                { return nil }

// An echoHandler is a Handler whose reply shows the query that it is for. The first
// byte picks the outcome. A pending reply waits for the next pending query.
type echoHandler struct {
	scriptedHandler
	release func()
}

// echoOf is as long as the query's second byte says.
func echoOf(packet []byte) []byte {
	reply := slices.Concat(make([]byte, wire.HeaderLen), packet, make([]byte, int(packet[1])<<8))
	return reply[:min(len(reply), wire.MaxMessageLen)]
}

func (*echoHandler) Answer(dst, packet []byte, _ wire.Client, _ wire.Time) ([]byte, Outcome) {
	if outcome := Outcome(packet[0] % 3); outcome != Replied {
		return nil, outcome
	}
	return append(dst, echoOf(packet)...), Replied
}

func (e *echoHandler) Resolve(packet []byte, _ wire.Client, respond func([]byte)) {
	reply := echoOf(packet)
	e.release()
	e.release = func() { respond(reply) }
}

// unconnected returns a connection whose socket is never open: it only takes deadlines.
func unconnected(s *session.Service) *tcp.Conn {
	c := tcp.NewConn(s, new(net.TCPConn), wire.HTTPS)
	c.From.Addr = netip.MustParseAddrPort("127.0.0.1:1")
	return c
}

// converse returns all that the server sends to a client that sends input.
func converse(t *testing.T, input []byte) []byte {
	t.Helper()
	handler, s := &echoHandler{release: func() {}}, session.NewService(admit.New(everyone()), nil)
	s.Start(handler, func() {})
	s.Conns.SetLimits(testTimeout, 0, 0)
	c := unconnected(s)
	conn := &transcript{in: iotest.HalfReader(bytes.NewReader(input))}
	c.Open(conn)
	doh.ServeHTTP2(c, `h3=":443"`)
	handler.release()
	c.Locked(func() { c.Await(c.Drained) })
	if c.Outstanding != 0 || s.Handler.Panics.Load() > 0 {
		t.Errorf("%d replies are still outstanding, after %d panics", c.Outstanding, s.Handler.Panics.Load())
	}
	return conn.out.Bytes()
}

// An exchange is one stream, as the client sees it.
type exchange struct {
	doh.Request
	window, credit int // the widest initial window in its life, and what WINDOW_UPDATE added

	status, length string
	reply          []byte
	ended, reset   bool
}

// exchangesIn reads a client's frames. The window is all that it allows the connection.
func exchangesIn(frames []byte) (streams map[uint32]*exchange, window int) {
	streams, window = map[uint32]*exchange{}, doh.DefaultWindow
	streamWindow := doh.DefaultWindow
	var opening *exchange
	decoder := hpack.NewDecoder(doh.DefaultTableSize, func(field hpack.HeaderField) {
		if target := map[string]*string{":method": &opening.Method, ":path": &opening.Target, "content-type": &opening.ContentType}[field.Name]; target != nil {
			*target = field.Value
		}
	})
	framer := http2.NewFramer(nil, bytes.NewReader(frames))
	framer.SetMaxReadFrameSize(doh.DefaultFrameSize)
	for frame, err := framer.ReadFrame(); err == nil; frame, err = framer.ReadFrame() {
		id := frame.Header().StreamID
		switch f := frame.(type) {
		case *http2.HeadersFrame:
			opening = &exchange{window: streamWindow}
			if streams[id] == nil {
				streams[id] = opening
			}
			_ = decoder.Close() // the server gives up on an error, and then answers no more
			_, _ = decoder.Write(f.HeaderBlockFragment())
		case *http2.ContinuationFrame:
			_, _ = decoder.Write(f.HeaderBlockFragment())
		case *http2.DataFrame:
			if s := streams[id]; s != nil && !s.ended {
				s.Body = append(s.Body, f.Data()...)
			}
		case *http2.SettingsFrame:
			for i := range f.NumSettings() {
				if setting := f.Setting(i); setting.ID == http2.SettingInitialWindowSize {
					streamWindow = int(setting.Val)
				}
			}
			for _, s := range streams {
				s.window = max(s.window, streamWindow)
			}
		case *http2.WindowUpdateFrame:
			if id == 0 {
				window += int(f.Increment)
			} else if s := streams[id]; s != nil {
				s.credit += int(f.Increment)
			}
		}
		if f, ok := frame.(interface{ StreamEnded() bool }); ok && f.StreamEnded() && streams[id] != nil {
			streams[id].ended = true
		}
	}
	return streams, window
}

// checkConversation holds for any bytes after the preface: the server's frames are
// legal, keep to the windows, and give each stream at most one reply, its own.
func checkConversation(t *testing.T, frames []byte) (answered int) {
	t.Helper()
	streams, window := exchangesIn(frames)
	framer := http2.NewFramer(nil, bytes.NewReader(converse(t, slices.Concat([]byte(http2.ClientPreface), frames))))
	framer.SetMaxReadFrameSize(doh.DefaultFrameSize)
	framer.ReadMetaHeaders = hpack.NewDecoder(doh.DefaultTableSize, nil)
	finished, goAways := map[uint32]bool{}, 0
	for frame, err := framer.ReadFrame(); !errors.Is(err, io.EOF); frame, err = framer.ReadFrame() {
		testenv.Check(t, err)
		id, isReset := frame.Header().StreamID, frame.Header().Type == http2.FrameRSTStream
		s := streams[id]
		if id != 0 && (s == nil || id%2 == 0 || s.reset || finished[id] && !isReset) {
			t.Fatalf("%v is for a stream that is not open", frame)
		}
		switch f := frame.(type) {
		case *http2.GoAwayFrame:
			goAways++
		case *http2.RSTStreamFrame:
			s.reset = true
		case *http2.MetaHeadersFrame:
			if s.status != "" {
				t.Fatalf("stream %d gets a second reply", id)
			}
			s.status, finished[id] = f.PseudoValue("status"), f.StreamEnded()
			if i := slices.IndexFunc(f.Fields, func(field hpack.HeaderField) bool { return field.Name == "content-length" }); i >= 0 {
				s.length = f.Fields[i].Value
			}
		case *http2.DataFrame:
			s.reply, finished[id] = append(s.reply, f.Data()...), f.StreamEnded()
			if window -= len(f.Data()); window < 0 || len(s.reply) > s.window+s.credit {
				t.Fatalf("stream %d is sent more than a window allows", id)
			}
		}
	}
	if goAways != 1 {
		t.Errorf("%d GOAWAY frames, want 1", goAways)
	}
	for id, s := range streams {
		if s.status != "200" && s.reply == nil {
			continue
		}
		packet, status := s.Query()
		if status != http.StatusOK || s.status != "200" || !s.ended {
			t.Fatalf("stream %d gets a reply with status %q, for a request (ended: %v) that deserves %d", id, s.status, s.ended, status)
		}
		want := echoOf(packet)
		if !bytes.HasPrefix(want, s.reply) || finished[id] != (len(s.reply) == len(want)) || s.length != strconv.Itoa(len(want)) {
			t.Errorf("stream %d (finished: %v, length %s) gets\n%.200x, want\n%.200x", id, finished[id], s.length, s.reply, want)
		}
		answered++
	}
	return answered
}

// conversations are the seeds, with the number of queries that are answered in each.
func conversations(tb testing.TB) map[string]int {
	query := func(outcome Outcome, size byte) []byte { return append([]byte{byte(outcome), size}, "and the rest"...) }
	all := map[string]int{}
	add := func(answered int, send func(c *h2Client)) {
		conn := new(transcript)
		c := newH2Client(tb, conn)
		send(c)
		_ = c.out.Flush()
		all[conn.out.String()[len(http2.ClientPreface):]] = answered
	}
	add(4, func(c *h2Client) {
		for _, outcome := range []Outcome{Pending, Replied, Ignored} {
			c.post(query(outcome, 0))
			c.get(query(outcome, 1))
		}
	})
	add(3, func(c *h2Client) {
		_ = c.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 10})
		_ = c.WriteWindowUpdate(c.post(query(Replied, 200)), 1<<16)
		_ = c.WriteRSTStream(c.post(query(Replied, 1)), http2.ErrCodeCancel)
		c.get(query(Replied, 200))
		_ = c.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1 << 16})
		_ = c.WriteWindowUpdate(0, 100)
	})
	add(1, func(c *h2Client) {
		_ = c.WriteDataPadded(c.open(false, append(postFields, "content-length", "14", "te", "trailers")...), false, query(Replied, 0), make([]byte, 3))
		_ = c.WritePing(false, [8]byte{})
		_ = c.WriteHeaders(http2.HeadersFrameParam{StreamID: c.id, EndStream: true, Priority: http2.PriorityParam{Weight: 1}})
		_ = c.WriteContinuation(c.id, true, []byte("\x00\x01x\x01y"))
	})
	add(1, func(c *h2Client) {
		_ = c.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 10})
		_ = c.WriteWindowUpdate(c.get(query(Replied, 1)), 5)
	})
	add(0, func(c *h2Client) {
		_ = c.WriteRSTStream(c.post(query(Pending, 0)), http2.ErrCodeCancel)
		_ = c.WriteData(c.post(query(Pending, 0)), true, nil)
		c.open(true, ":method", "PUT", ":scheme", "https", ":path", doh.Path)
		c.headers(2, true, postFields...)
	})
	return all
}

func TestHTTP2AnswersEachSoundRequestOfAConversation(t *testing.T) {
	for frames, want := range conversations(t) {
		if got := checkConversation(t, []byte(frames)); got != want {
			t.Errorf("%d replies to %q, want %d", got, frames, want)
		}
	}
}

func FuzzHTTP2(f *testing.F) {
	for frames := range conversations(f) {
		f.Add([]byte(frames))
	}
	f.Fuzz(func(t *testing.T, frames []byte) { checkConversation(t, frames) })
}
