package block

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"
)

const (
	dialTimeout     = 10 * time.Second
	replyTimeout    = 30 * time.Second
	downloadTimeout = 15 * time.Minute
	maxRedirects    = 10
)

// newClient returns a client that never asks the host's resolver, which may be us.
func newClient(resolve func(context.Context, string) ([]netip.Addr, error)) *http.Client {
	roots, _ := x509.SystemCertPool() // now, before a chroot hides them; the handshake reports a failure
	dial := func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		host, port, err := net.SplitHostPort(address)
		if err != nil {
			return nil, err
		}
		addr, err := netip.ParseAddr(host)
		addrs := []netip.Addr{addr}
		if err != nil {
			if addrs, err = resolve(ctx, host); err != nil {
				return nil, fmt.Errorf("resolve %s: %w", host, err)
			}
		}
		err = fmt.Errorf("%s has no address", host)
		for _, addr := range addrs {
			dialer := net.Dialer{Timeout: dialTimeout}
			if conn, err = dialer.DialContext(ctx, network, net.JoinHostPort(addr.String(), port)); err == nil {
				break
			}
		}
		return conn, err
	}
	return &http.Client{
		Timeout:       downloadTimeout,
		CheckRedirect: checkRedirect,
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, DialContext: dial, DisableKeepAlives: true,
			TLSClientConfig: &tls.Config{RootCAs: roots}, TLSHandshakeTimeout: replyTimeout, ResponseHeaderTimeout: replyTimeout,
		},
	}
}

func checkRedirect(next *http.Request, via []*http.Request) error {
	if via[len(via)-1].URL.Scheme == "https" && next.URL.Scheme != "https" {
		return errors.New("it redirects from https:// to an address without TLS")
	}
	if len(via) > maxRedirects {
		return fmt.Errorf("it redirects more than %d times", maxRedirects)
	}
	return nil
}

// download returns the rules at f's URL, which are those of old if the server says so.
func (b *Blocker) download(ctx context.Context, f *sourceState, old *version) (_ *rules, etag string, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, f.URL, nil)
	if err != nil {
		return nil, "", withoutURL(err)
	}
	request.Header.Set("User-Agent", "shortstop")
	if old.etag != "" {
		request.Header.Set("If-None-Match", old.etag)
	}
	response, err := b.client.Do(request)
	if err != nil {
		return nil, "", withoutURL(err)
	}
	defer response.Body.Close()
	switch {
	case response.StatusCode == http.StatusNotModified && old.etag != "":
		b.copies.touch(f.copyName())
		return old.rules, old.etag, nil
	case response.StatusCode != http.StatusOK:
		return nil, "", fmt.Errorf("the server answers %s", response.Status)
	case response.ContentLength > maxSize:
		return nil, "", errTooLarge
	}

	var read *rules
	err, saveErr := b.copies.save(f.copyName(), func(saved io.Writer) (err error) {
		switch read, err = readRules(io.TeeReader(&limitedReader{response.Body, maxSize}, saved), f.isZone); {
		case err != nil || read.size() > 0:
			return err
		case read.rejected > 0:
			return fmt.Errorf("no line is a rule; %s", read.problems[0])
		}
		return errors.New("it is empty")
	})
	if err != nil {
		return nil, "", err
	} else if saveErr != nil {
		b.opts.Logger.Warn("a block list is in force, but will not survive a restart", "list", f.Name, "cause", saveErr)
		return read, "", nil // without its tag, so that the next refresh can save it
	}
	return read, response.Header.Get("ETag"), nil
}

// withoutURL drops the URL from an error, since it may hold a password.
func withoutURL(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return wrapped.Err
	}
	return err
}
