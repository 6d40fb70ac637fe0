package api

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	testToken = "the-right-token"
	bearer    = "Authorization: Bearer " + testToken
)

func newTestSite(t *testing.T) *http.Server {
	return NewWebServer(newTestEngine(t), nil, WebOptions{Token: func() string { return testToken }, Ready: func() error { return errors.New("starting") }})
}

func visit(site *http.Server, method, target, body string, headers ...string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, "http://dns.test"+target, strings.NewReader(body))
	for _, header := range headers {
		key, value, _ := strings.Cut(header, ": ")
		r.Header.Add(key, value)
	}
	site.Handler.ServeHTTP(w, r)
	return w
}

func TestEveryRouteNeedsTheToken(t *testing.T) {
	site := newTestSite(t)
	for _, rt := range routes {
		target := "/api/v1" + strings.NewReplacer("{", "", "}", "").Replace(rt.path) + "?token=" + testToken
		for _, header := range []string{
			"Cookie: token=" + testToken, "Authorization: Bearer ", "Authorization: " + testToken, "Authorization: Basic " + testToken,
			bearer + "x", bearer[:len(bearer)-1],
		} {
			if w := visit(site, rt.method, target, "", header); w.Code != http.StatusUnauthorized || w.Header().Get("WWW-Authenticate") == "" {
				t.Errorf("%s %s with %q: got %d", rt.method, rt.path, header, w.Code)
			}
		}
		if w := visit(site, rt.method, target, "", bearer); w.Code == http.StatusUnauthorized {
			t.Errorf("%s %s refuses the right token", rt.method, rt.path)
		}
	}
}

func TestSiteStatusCodes(t *testing.T) {
	site := newTestSite(t)
	for _, call := range []struct {
		method, target string
		headers        []string
		want           int
	}{
		{"GET", "/", nil, http.StatusOK},
		{"GET", "/app.js", nil, http.StatusOK},
		{"GET", "/metrics", nil, http.StatusOK},
		{"GET", "/healthz", nil, http.StatusOK},
		{"GET", "/readyz", nil, http.StatusServiceUnavailable},
		{"GET", "/web.go", nil, http.StatusNotFound},
		{"POST", "/", nil, http.StatusMethodNotAllowed},
		{"OPTIONS", "/api/v1/zones", []string{"Origin: http://other.test", "Access-Control-Request-Method: POST"}, http.StatusUnauthorized},
		{"GET", "/api/v1/openapi.json", []string{bearer}, http.StatusOK},
		{"GET", "/api/v1/stats?limit=-1", []string{bearer}, http.StatusBadRequest},
		{"GET", "/api/v1/stats/series?seconds=2147483647", []string{bearer}, http.StatusOK},
		{"GET", "/api/v1/zones", []string{bearer, "Origin: http://dns.test"}, http.StatusOK},
		{"GET", "/api/v1/zones", []string{bearer, "Origin: https://proxy.test", "Sec-Fetch-Site: same-origin"}, http.StatusOK},
		{"GET", "/api/v1/zones", []string{bearer, "Sec-Fetch-Site: cross-site"}, http.StatusForbidden},
		{"POST", "/api/v1/reload", []string{bearer, "Sec-Fetch-Site: same-site"}, http.StatusForbidden},
		{"POST", "/api/v1/reload", []string{bearer, "Origin: http://dns.test:81"}, http.StatusForbidden},
		{"POST", "/api/v1/reload", []string{bearer, "Origin: null"}, http.StatusForbidden},
	} {
		w := visit(site, call.method, call.target, "", call.headers...)
		if w.Code != call.want {
			t.Errorf("%s %s %q: want %d, got %d %s", call.method, call.target, call.headers, call.want, w.Code, w.Body)
		}
		h := w.Header()
		if !strings.Contains(h.Get("Content-Security-Policy"), "default-src 'none'") || h.Get("Access-Control-Allow-Origin")+h.Get("Set-Cookie") != "" {
			t.Errorf("%s %s has the headers %v", call.method, call.target, h)
		}
	}
}

func TestNoCallReadsAFileThatItNames(t *testing.T) {
	site, path := newTestSite(t), filepath.Join(t.TempDir(), "private")
	testenv.Check(t, os.WriteFile(path, []byte("secret 60 A 192.0.2.1\n"), 0o600))
	for _, call := range [][3]string{
		{"PUT", "/zones/a.example", "$INCLUDE " + path + "\n"},
		{"POST", "/zones", fmt.Sprintf(`{"name": "b.example", "records": ["$INCLUDE %s"]}`, path)},
		{"POST", "/script-test?name=a.example", fmt.Sprintf("dofile(%q)", path)},
		{"POST", "/script-test?name=a.example", fmt.Sprintf("error(io.open(%q):read())", path)},
	} {
		if w := visit(site, call[0], "/api/v1"+call[1], call[2], bearer); w.Code != http.StatusBadRequest || strings.Contains(w.Body.String(), "secret") {
			t.Errorf("%q: got %d %s", call, w.Code, w.Body)
		}
	}
	w := visit(site, "PUT", "/api/v1/zones/c.example?filename="+url.QueryEscape(path), "", bearer)
	if !strings.Contains(w.Body.String(), `"records":0`) {
		t.Errorf("an empty zone with a filename: got %s", w.Body)
	}
}

// converse sends text on a connection that then stays open, and returns the
// reply once the server has hung up, with the simulated time that this took.
func converse(t *testing.T, text string) (reply string, took time.Duration) {
	site := newTestSite(t)
	synctest.Test(t, func(t *testing.T) {
		listener := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
		go func() { _ = site.Serve(listener) }()
		defer listener.Close()
		conn, _ := listener.dial(t.Context())
		start := time.Now()
		_ = conn.SetDeadline(start.Add(time.Hour))
		go fmt.Fprint(conn, text)
		all, _ := io.ReadAll(conn)
		reply, took = string(all), time.Since(start)
		conn.Close()
		time.Sleep(time.Minute) // for the server's side to end
	})
	return reply, took
}

func TestSlowAndOversizedRequestsAreCutOff(t *testing.T) {
	const post = "POST /api/v1/zones HTTP/1.1\r\nHost: dns.test\r\nContent-Length: 99\r\n"
	for name, tc := range map[string]struct {
		text, reply string
		within      time.Duration
	}{
		"endless header":    {post, "", 15 * time.Second},
		"huge header":       {post + "X: " + strings.Repeat("x", 2*maxHeaderBytes), "431", time.Second},
		"stranger's body":   {post + "\r\n{", "401", anonymousTimeout + time.Second},
		"operator's body":   {post + bearer + "\r\n\r\n{", "", transferTimeout + time.Second},
		"idle after a page": {"GET /healthz HTTP/1.1\r\nHost: dns.test\r\n\r\n", "200", 2 * time.Minute},
	} {
		if reply, took := converse(t, tc.text); took > tc.within || !strings.Contains(reply, tc.reply) {
			t.Errorf("%s: got %q after %v", name, reply, took)
		}
	}
}

func TestOneAddressCannotTakeAllConnections(t *testing.T) {
	server := httptest.NewUnstartedServer(nil)
	server.Config = newTestSite(t)
	server.Start()
	defer server.Close()
	connect := func(from string) net.Conn {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}
		conn, err := dialer.Dial("tcp", server.Listener.Addr().String())
		testenv.Check(t, err)
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	served := func(conn net.Conn) bool {
		fmt.Fprint(conn, "GET /healthz HTTP/1.1\r\nHost: dns.test\r\n\r\n")
		status, _ := bufio.NewReader(conn).ReadString('\n')
		return strings.Contains(status, "200")
	}
	other, upload := connect("127.0.0.2"), connect("127.0.0.1")
	fmt.Fprintf(upload, "PUT /api/v1/zones/lan HTTP/1.1\r\nHost: dns.test\r\nAuthorization: Bearer %s\r\nExpect: 100-continue\r\nContent-Length: 7\r\n\r\n", testToken)
	replies := bufio.NewReader(upload)
	wantStatus := func(want int) {
		reply, err := http.ReadResponse(replies, nil)
		testenv.Check(t, err)
		if reply.Body.Close(); reply.StatusCode != want {
			t.Errorf("the upload: got %s, want %d", reply.Status, want)
		}
	}
	wantStatus(http.StatusContinue)
	oldest := connect("127.0.0.1")
	for i := range maxPerAddress - 1 {
		if !served(connect("127.0.0.1")) {
			t.Fatalf("connection %d is locked out", i+3)
		}
	}
	if served(oldest) {
		t.Error("one address holds more than its share")
	}
	if !served(other) {
		t.Error("another address has lost its connection")
	}
	fmt.Fprint(upload, "a TXT x")
	wantStatus(http.StatusOK)
}
