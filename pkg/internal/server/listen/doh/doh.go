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

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	dohPath        = "/dns-query"
	dnsMessage     = "application/dns-message"
	allowedMethods = "GET, POST"
	maxHeaderBytes = 16 << 10
)

// A dohRequest is what matters of an HTTP request, in any version (RFC 8484).
type dohRequest struct {
	Method, Target, ContentType string
	Body                        []byte
}

// Query returns the DNS message, in the body's memory, or the status that turns the request down.
func (r *dohRequest) Query() (packet []byte, status int) {
	path, parameters, _ := strings.Cut(r.Target, "?")
	switch {
	case path != dohPath:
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
	return kind == dnsMessage || strings.EqualFold(strings.TrimSpace(kind), dnsMessage)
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
func statusOf(reply []byte, outcome Outcome) int {
	switch {
	case outcome == Ignored:
		return http.StatusBadRequest
	case !sendable(reply):
		return http.StatusServiceUnavailable
	}
	return http.StatusOK
}

func appendMaxAge(dst, reply []byte) []byte {
	return strconv.AppendUint(append(dst, "max-age="...), uint64(wire.MaxAge(reply)), 10)
}

// A dohHandler serves one connection's requests for net/http and quic-go.
type dohHandler struct {
	*session
	altSvc string // empty in HTTP/3 itself
}

func (h dohHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	defer h.CloseOnPanic()
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(h.Timeout())) // fails only if the read will
	reply, status := h.handle(r)
	defer h.heldBytes.Add(-int64(len(reply)))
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
		header.Set("Content-Type", dnsMessage)
		header.Set("Content-Length", strconv.Itoa(len(reply)))
		header.Set("Cache-Control", string(appendMaxAge(nil, reply)))
		_, _ = w.Write(reply) // a client that has gone is not our problem
		return
	case http.StatusMethodNotAllowed:
		header.Set("Allow", allowedMethods)
	}
	w.WriteHeader(status)
}

func (h dohHandler) handle(r *http.Request) (reply []byte, status int) {
	body, err := h.ReadStream(r.Body, wire.MaxMessageLen)
	if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, errTooMuchHeld) {
		h.Close()
	}
	if err != nil {
		return nil, http.StatusBadRequest
	}
	request := dohRequest{r.Method, r.URL.RequestURI(), r.Header.Get("Content-Type"), body}
	packet, status := request.Query()
	if status != http.StatusOK {
		return nil, status
	}
	reply, outcome := h.Exchange(packet)
	return reply, statusOf(reply, outcome)
}

func (c *quicConn) serveHTTP3(conn *quic.Conn) {
	server := http3.Server{Handler: dohHandler{session: &c.session}, MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: c.Timeout()}
	_ = server.ServeQUICConn(conn) // says how the client left
	c.Close()
}

// serveHTTP1 lends the connection to net/http until that closes it.
func serveHTTP1(c *tcpConn, altSvc string) {
	returned, giveBack := context.WithCancel(context.Background())
	defer giveBack()
	server := http.Server{
		Handler: dohHandler{&c.session, altSvc}, MaxHeaderBytes: maxHeaderBytes,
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
