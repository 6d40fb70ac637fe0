// Package doh serves DNS over HTTPS (RFC 8484): HTTP/1.1 through net/http, HTTP/2
// through a server of its own, and HTTP/3 through quic-go.
package doh

import (
	"context"
	"encoding/base64"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/doq"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/tcp"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// What a request must keep to.
const (
	Path           = "/dns-query"
	ContentType    = "application/dns-message"
	allowedMethods = "GET, POST"
	MaxHeaderBytes = 16 << 10
)

// A Request is what matters of an HTTP request, in any version (RFC 8484).
type Request struct {
	Method, Target, ContentType string
	ForwardedFor                string // all lines of X-Forwarded-For, joined by commas
	Body                        []byte
}

// Query returns the DNS message, in the body's memory, or the status that turns the request down.
func (r *Request) Query() (packet []byte, status int) {
	path, parameters, _ := strings.Cut(r.Target, "?")
	switch _, ours := cutID(path); {
	case !ours:
		return nil, http.StatusNotFound
	case len(r.Body) > wire.MaxMessageLen:
		return nil, http.StatusRequestEntityTooLarge
	case r.Method == http.MethodGet:
		r.Body = appendParameter(r.Body[:0], parameters)
	case r.Method != http.MethodPost:
		return nil, http.StatusMethodNotAllowed
	case !isDNSMessage(r.ContentType):
		return nil, http.StatusUnsupportedMediaType
	}
	if len(r.Body) < wire.HeaderLen {
		return nil, http.StatusBadRequest
	}
	return r.Body, http.StatusOK
}

func isDNSMessage(contentType string) bool {
	kind, _, _ := strings.Cut(contentType, ";")
	return kind == ContentType || strings.EqualFold(strings.TrimSpace(kind), ContentType)
}

// appendParameter appends the decoded value of "dns", if there is a good one.
// It forgives padding, which the RFC forbids and many encoders add.
func appendParameter(dst []byte, parameters string) []byte {
	for parameter := range strings.SplitSeq(parameters, "&") {
		if value, found := strings.CutPrefix(parameter, "dns="); found {
			value, _ = url.QueryUnescape(value) // empty if it fails
			if packet, err := base64.RawURLEncoding.AppendDecode(dst, []byte(strings.TrimRight(value, "="))); err == nil {
				return packet
			}
		}
	}
	return dst
}

// statusOf says how HTTP reports the outcome of a query. Any DNS reply is a success.
func statusOf(reply []byte, outcome session.Outcome) int {
	switch {
	case outcome == session.Ignored:
		return http.StatusBadRequest
	case outcome == session.Denied:
		return http.StatusForbidden
	case !tcp.Sendable(reply):
		return http.StatusServiceUnavailable
	}
	return http.StatusOK
}

// A Handler serves one connection's requests for net/http and quic-go.
type Handler struct {
	*session.Session
	altSvc string // empty in HTTP/3 itself, and without TLS
}

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	defer h.CloseOnPanic()
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(h.Timeout())) // fails only if the read will
	reply, private, status := h.handle(r)
	defer h.Release(reply)
	if !h.Hold(reply) {
		status = http.StatusServiceUnavailable
	}
	_ = control.SetWriteDeadline(time.Now().Add(h.Timeout())) // fails only if the write will
	header := w.Header()
	if h.altSvc != "" {
		header.Set("Alt-Svc", h.altSvc)
	}
	switch status {
	case http.StatusOK:
		header.Set("Content-Type", ContentType)
		header.Set("Content-Length", strconv.Itoa(len(reply)))
		header.Set("Cache-Control", string(appendCacheControl(nil, reply, private)))
		_, _ = w.Write(reply) // a client that has gone is not our problem
		return
	case http.StatusMethodNotAllowed:
		header.Set("Allow", allowedMethods)
	}
	w.WriteHeader(status)
}

func (h Handler) handle(r *http.Request) (reply []byte, private bool, status int) {
	body, err := h.ReadStream(r.Body, wire.MaxMessageLen)
	if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, session.ErrTooMuchHeld) {
		h.Close()
	}
	if err != nil {
		return nil, false, http.StatusBadRequest
	}
	request := Request{r.Method, r.URL.RequestURI(), r.Header.Get("Content-Type"), strings.Join(r.Header.Values("X-Forwarded-For"), ","), body}
	packet, client, status := request.accept(h.Session)
	if status != http.StatusOK {
		return nil, false, status
	}
	private = isPrivate(h.Session, &client)
	reply, outcome := h.Exchange(packet, &client)
	return reply, private, statusOf(reply, outcome)
}

// HTTP3 is DoH on a QUIC endpoint.
var HTTP3 = doq.Protocol{
	Transport: wire.HTTPS, ALPN: http3.NextProtoH3, Serve: serveHTTP3,
	UniStreams: 8, // a control stream and two for QPACK; the rest is for extensions
	NoError:    quic.ApplicationErrorCode(http3.ErrCodeNoError), ExcessiveLoad: quic.ApplicationErrorCode(http3.ErrCodeExcessiveLoad),
}

func serveHTTP3(c *doq.Conn, conn *quic.Conn) {
	server := http3.Server{Handler: Handler{Session: &c.Session}, MaxHeaderBytes: MaxHeaderBytes, ReadHeaderTimeout: c.Timeout()}
	_ = server.ServeQUICConn(conn) // says how the client left
	c.Close()
}

// ServePlain serves a connection without TLS: in HTTP/2 if it starts with that preface (RFC 9113 §3.3).
func ServePlain(c *tcp.Conn) {
	switch isHTTP2, err := c.Buffered.StartsWith("PRI "); {
	case isHTTP2:
		ServeHTTP2(c, "")
	case err == nil:
		ServeHTTP1(c, "")
	}
}

// ServeHTTP1 lends the connection to net/http until that closes it.
func ServeHTTP1(c *tcp.Conn, altSvc string) {
	returned, giveBack := context.WithCancel(context.Background())
	defer giveBack()
	server := http.Server{
		Handler: Handler{&c.Session, altSvc}, MaxHeaderBytes: MaxHeaderBytes,
		ReadTimeout: c.Timeout(), WriteTimeout: c.Timeout(),
		ErrorLog: slog.NewLogLogger(c.Log.Handler(), slog.LevelDebug),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				giveBack()
			}
		},
	}
	_ = server.Serve(&singleConnListener{Conn: c.Stream}) // fails at its second Accept
	<-returned.Done()
}

// A singleConnListener accepts one connection that is already open.
type singleConnListener struct {
	net.Conn
	once sync.Once
}

func (l *singleConnListener) Accept() (conn net.Conn, err error) {
	err = net.ErrClosed
	l.once.Do(func() { conn, err = l.Conn, nil })
	return conn, err
}

func (l *singleConnListener) Addr() net.Addr { return l.LocalAddr() }
func (l *singleConnListener) Close() error   { return nil }
