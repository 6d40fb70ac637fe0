package upstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"strconv"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	dnsMessage     = "application/dns-message"
	maxHeaderBytes = 16 << 10
)

// An httpsConn carries DNS over HTTPS (RFC 8484). Being a bare connection, it
// knows no proxy, follows no redirect and looks up no name.
type httpsConn struct {
	*http.ClientConn
	url string
}

func dialHTTPS(ctx context.Context, to dialTarget) (multiplexer, error) {
	ctx, cancel := context.WithTimeout(ctx, to.timeout)
	defer cancel()
	transport := &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return to.dialer().DialContext(ctx, "tcp", to.Addr.String())
		},
		TLSClientConfig:        to.TLS.Clone(),
		ForceAttemptHTTP2:      true,
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxHeaderBytes,
	}
	conn, err := transport.NewClientConn(ctx, "https", to.Addr.String())
	return httpsConn{conn, to.URL}, err
}

func (h httpsConn) roundTrip(ctx context.Context, query []byte) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, h.url, bytes.NewReader(query))
	if err != nil {
		return nil, queryError{err}
	}
	req.Header = http.Header{"Content-Type": {dnsMessage}, "Accept": {dnsMessage}, "User-Agent": {""}}
	resp, err := h.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return nil, queryError{fmt.Errorf("HTTP status %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))}
	}
	if kind, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type")); kind != dnsMessage {
		return nil, queryError{fmt.Errorf("the reply is of type %.40q, not a DNS message (check the URL's path)", kind)}
	}
	reply, err := io.ReadAll(io.LimitReader(resp.Body, wire.MaxMessageLen+1))
	if len(reply) > wire.MaxMessageLen {
		return nil, queryError{errors.New("the reply is longer than any DNS message")}
	}
	if age, parseErr := strconv.ParseUint(resp.Header.Get("Age"), 10, 32); parseErr == nil {
		wire.AgeReply(reply, uint32(age)) // it has lain in an HTTP cache (RFC 8484 §5.1)
	}
	return reply, err
}

func (h httpsConn) wait(ctx context.Context) error {
	defer h.Close()
	// Calls learn of a broken connection by themselves, some after a whole reply.
	<-ctx.Done()
	return ctx.Err()
}
