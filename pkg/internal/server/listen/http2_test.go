package listen

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doh"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// An h2Client controls each frame. Writes may fail: the tests go by what is read.
type h2Client struct {
	*http2.Framer
	tb      testing.TB
	out     *bufio.Writer
	block   bytes.Buffer
	encoder *hpack.Encoder
	id      uint32
}

func newH2Client(tb testing.TB, conn net.Conn) *h2Client {
	c := &h2Client{tb: tb, out: bufio.NewWriterSize(conn, 1<<20)}
	c.Framer, c.encoder = http2.NewFramer(c.out, bufio.NewReader(conn)), hpack.NewEncoder(&c.block)
	c.AllowIllegalWrites = true
	_, _ = c.out.WriteString(http2.ClientPreface)
	_ = c.WriteSettings()
	return c
}

func (s encryptedFixture) dialH2() *h2Client {
	c := newH2Client(s, s.dialTLS(wire.HTTPS, "h2"))
	c.ReadMetaHeaders = hpack.NewDecoder(doh.DefaultTableSize, nil)
	return c
}

var postFields = []string{":method", "POST", ":scheme", "https", ":path", doh.Path, ":authority", "dns.example", "content-type", doh.ContentType}

func (c *h2Client) headers(id uint32, end bool, fields ...string) {
	c.block.Reset()
	for field := range slices.Chunk(fields, 2) {
		_ = c.encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]})
	}
	_ = c.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: c.block.Bytes(), EndStream: end, EndHeaders: true})
}

func (c *h2Client) open(end bool, fields ...string) uint32 {
	c.id = (c.id + 1) | 1
	c.headers(c.id, end, fields...)
	return c.id
}

func (c *h2Client) post(query []byte) uint32 {
	_ = c.WriteData(c.open(false, postFields...), true, query)
	return c.id
}

func (c *h2Client) get(query []byte) uint32 {
	return c.open(true, ":method", "GET", ":scheme", "https", ":path", doh.Path+"?dns="+base64.RawURLEncoding.EncodeToString(query))
}

// next describes the next frame that is not housekeeping.
func (c *h2Client) next() (what string, data []byte) {
	c.tb.Helper()
	_ = c.out.Flush()
	for {
		frame, err := c.ReadFrame()
		switch f := frame.(type) {
		case nil:
			if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
				c.tb.Fatal(err)
			}
			return "closed", nil
		case *http2.MetaHeadersFrame:
			return f.PseudoValue("status"), nil
		case *http2.DataFrame:
			return map[bool]string{true: "end", false: "data"}[f.StreamEnded()], f.Data()
		case *http2.RSTStreamFrame:
			return "reset " + f.ErrCode.String(), nil
		case *http2.GoAwayFrame:
			return "goaway " + f.ErrCode.String(), nil
		}
	}
}

func (c *h2Client) expect(wanted ...string) (body []byte) {
	c.tb.Helper()
	for _, want := range wanted {
		got, data := c.next()
		if body = append(body, data...); got != want {
			c.tb.Fatalf("got %s, want %s", got, want)
		}
	}
	return body
}

func TestHTTP2KeepsToTheClientsWindows(t *testing.T) {
	s := serveSecurely(t)
	c := s.dialH2()
	c.post(queryFor("200.size."))
	whole := c.expect("200", "data", "data", "data", "end")

	id := c.post(queryFor("200.size."))
	body := c.expect("200", "data")
	if len(whole)+len(body) != doh.DefaultWindow {
		t.Fatalf("%d bytes were sent into the connection's window", len(whole)+len(body))
	}
	_ = c.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: uint32(len(body) - 10)})
	_ = c.WriteWindowUpdate(0, 1<<20)
	_ = c.WriteWindowUpdate(id, 13)
	more := c.expect("data")
	if len(more) != 3 {
		t.Fatalf("%d bytes were sent into a stream's window of 3", len(more))
	}
	_ = c.WriteWindowUpdate(id, 1<<20)
	if !bytes.Equal(slices.Concat(body, more, c.expect("data", "data", "end")), whole) {
		t.Error("the reply that was held back differs")
	}
}

func TestHTTP2RepliesDoNotShareARecord(t *testing.T) {
	const count = 20
	conn := serveSecurely(t).dialTLS(wire.HTTPS, "h2")
	c := newH2Client(t, conn)
	for range count {
		c.post(queryFor("hit."))
	}
	testenv.Check(t, c.out.Flush())
	record := make([]byte, 2*doh.DefaultFrameSize)
	for replies := 0; replies < count; {
		size, err := conn.Read(record) // never spans records
		testenv.Check(t, err)
		found := bytes.Count(record[:size], []byte(doh.ContentType))
		if replies += found; found > 1 {
			t.Fatalf("%d replies in one record", found)
		}
	}
}

func TestHTTP2BadRequestsCostOnlyTheirStream(t *testing.T) {
	s := serveSecurely(t)
	query, broken := queryFor("hit."), []string{"reset PROTOCOL_ERROR"}
	with := func(fields ...string) func(*h2Client) {
		return func(c *h2Client) { _ = c.WriteData(c.open(false, slices.Concat(postFields, fields)...), true, query) }
	}
	for name, tc := range map[string]struct {
		send func(*h2Client)
		want []string
	}{
		"wrong length":      {with("content-length", "5"), broken},
		"upper case":        {with("Accept", "*/*"), broken},
		"connection field":  {with("connection", "close"), broken},
		"late pseudo-field": {with(":path", "/"), broken},
		"no path":           {func(c *h2Client) { c.open(true, postFields[:4]...) }, broken},
		"long fields":       {with(slices.Repeat([]string{"x", strings.Repeat("y", 2000)}, 9)...), []string{"431", "reset NO_ERROR"}},
		"data after the end": {func(c *h2Client) {
			_ = c.WriteData(c.post(queryFor("hold.")), true, query)
		}, []string{"reset STREAM_CLOSED"}},
		"trailers": {func(c *h2Client) {
			_ = c.WriteDataPadded(c.open(false, postFields...), false, query, make([]byte, 9))
			c.headers(c.id, true, "x", "y")
		}, []string{"200", "end"}},
		"too many streams": {func(c *h2Client) {
			for range session.MaxOutstanding + 1 {
				c.open(false, postFields...)
			}
			_ = c.WriteRSTStream(1, http2.ErrCodeCancel)
		}, []string{"reset REFUSED_STREAM"}},
		"too many unfinished bytes": {func(c *h2Client) {
			for range session.MaxHeldBytes / doh.DefaultFrameSize {
				_ = c.WriteData(c.open(false, postFields...), false, make([]byte, doh.DefaultFrameSize))
			}
		}, []string{"reset REFUSED_STREAM"}},
	} {
		t.Run(name, func(t *testing.T) {
			c := s.dialH2()
			c.tb = t
			tc.send(c)
			c.expect(tc.want...)
			c.get(query)
			c.expect("200", "end")
		})
	}
}

func TestHTTP2ViolationsEndTheConnection(t *testing.T) {
	s := serveSecurely(t)
	for want, send := range map[string]func(*h2Client){
		"PROTOCOL_ERROR":     func(c *h2Client) { c.headers(2, true, postFields...) },
		"FLOW_CONTROL_ERROR": func(c *h2Client) { _ = c.WriteWindowUpdate(0, 1<<31-1) },
		"COMPRESSION_ERROR": func(c *h2Client) {
			_ = c.WriteRawFrame(http2.FrameHeaders, http2.FlagHeadersEndHeaders, 1, []byte{0xFE})
		},
		"FRAME_SIZE_ERROR": func(c *h2Client) { _, _ = c.out.Write([]byte{1, 0, 0, 0, 0, 0, 0, 0, 1}) },
	} {
		c := s.dialH2()
		send(c)
		c.expect("goaway "+want, "closed")
	}
}

func TestHTTP2FloodsAreCutOff(t *testing.T) {
	for name, step := range map[string]func(c *h2Client, first bool){
		"PING":     func(c *h2Client, _ bool) { _ = c.WritePing(false, [8]byte{}) },
		"SETTINGS": func(c *h2Client, _ bool) { _ = c.WriteSettings() },
		"rapid reset": func(c *h2Client, _ bool) {
			_ = c.WriteRSTStream(c.open(false, postFields...), http2.ErrCodeCancel)
		},
		"CONTINUATION": func(c *h2Client, first bool) {
			if first {
				_ = c.WriteHeaders(http2.HeadersFrameParam{StreamID: 1})
			}
			_ = c.WriteContinuation(1, false, nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := serveSecurely(t)
			c := s.dialH2()
			for i := range doh.MaxCredit + 1 {
				step(c, i == 0)
			}
			// Closing on unread bytes resets the connection, which may overtake the GOAWAY.
			if got, _ := c.next(); got != "goaway ENHANCE_YOUR_CALM" && got != "closed" {
				t.Errorf("got %s", got)
			}
			transports["HTTP2"].connect(s).answered(t, queryFor("hit."))
		})
	}
}

func TestHTTP2ResetsStartNoMoreResolutions(t *testing.T) {
	s := serveSecurely(t)
	c := s.dialH2()
	for range 2 * session.MaxOutstanding {
		_ = c.WriteRSTStream(c.get(queryFor("hold.")), http2.ErrCodeCancel)
	}
	testenv.Check(t, c.out.Flush())
	eventually(t, "the bound is reached", func() bool { return len(s.plain.held) >= session.MaxOutstanding })
	transports["HTTP2"].connect(s).answered(t, queryFor("hit."))
	if held := len(s.plain.held); held != session.MaxOutstanding {
		t.Errorf("%d resolutions, want %d", held, session.MaxOutstanding)
	}
}

func TestHTTP2CarriesManyRequestsAtOnce(t *testing.T) {
	s := serveSecurely(t)
	client := s.httpClient(2)
	var all sync.WaitGroup
	for i := range 60 {
		all.Go(func() {
			// Together they outlast the credit and the receive window.
			name := []string{"hit.", "miss.", "9.size."}[i%3]
			query := queryFor(name, &dns.EDNS0_PADDING{Padding: make([]byte, 500)})
			for range 40 {
				got, err := s.request(client, http.MethodPost, doh.Path, doh.ContentType, query)
				if err != nil || !bytes.Contains(got.body, []byte(wire.MustName(name))) || got.status != http.StatusOK {
					t.Errorf("%s: got %+v, %v", name, got, err)
					return
				}
			}
		})
	}
	all.Wait()
	if stats := s.Stats(); stats.Open != 1 || stats.Queries != 60*40 {
		t.Errorf("want each query once, on one connection: %+v", stats)
	}
}
