package forward

import (
	"context"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	mock "github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func writeFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	testenv.Check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestCertificatesAreVerified(t *testing.T) {
	byName, byAddr := mock.NewCertificate(t, "dns.example"), mock.NewCertificate(t, "127.0.0.1")
	bundle := writeFile(t, string(byName.PEM)+string(byAddr.PEM))
	for name, tc := range map[string]struct {
		cert    mock.Certificate
		host    string
		opts    Options
		failure string
	}{
		"server name":       {byName, "127.0.0.1", Options{Verify: true, CAFile: bundle, ServerName: "dns.example."}, ""},
		"host name":         {byName, "dns.example", Options{Verify: true, CAPath: filepath.Dir(bundle)}, ""},
		"address":           {byAddr, "127.0.0.1", Options{Verify: true, CAFile: bundle}, ""},
		"not verified":      {byName, "127.0.0.1", Options{}, ""},
		"wrong name":        {byName, "127.0.0.1", Options{Verify: true, CAFile: bundle, ServerName: "other.example"}, "not other.example"},
		"unknown authority": {byAddr, "127.0.0.1", Options{Verify: true}, "unknown authority"},
	} {
		t.Run(name, func(t *testing.T) {
			server := mock.StartTLS(t, tc.cert, mock.Answering(first))
			tc.opts.Servers = []Endpoint{{Host: tc.host, Port: server.Addr.Port(), Transport: TLS}}
			tc.opts.Resolve = func(context.Context, string) ([]netip.Addr, error) { return []netip.Addr{server.Addr.Addr()}, nil }
			g := newGroup(t, tc.opts)
			if tc.failure != "" {
				wantFailure(t, g, wire.EDENetworkError, tc.failure)
				return
			}
			wantAnswer(t, g, first)
			server.Queries()[0].HangUp()
			wantAnswer(t, g, first)
			if all := server.Queries(); !all[len(all)-1].Resumed {
				t.Error("the session was not resumed")
			}
		})
	}
}

func TestURLNamesTheServerAsItsCertificateDoes(t *testing.T) {
	for want, tc := range map[string]struct {
		Endpoint
		serverName string
	}{
		"https://dns.example/dns-query":   {Endpoint{"dns.example.", 0, HTTPS, "/dns-query"}, ""},
		"https://dns.example:8443/q?id=1": {Endpoint{"192.0.2.1", 8443, HTTPS, "/q?id=1"}, "dns.example."},
		"https://[fe80::443]/q":           {Endpoint{"fe80::443%eth0", 443, HTTPS, "/q"}, ""},
	} {
		if got := serverFor(tc.Endpoint, Options{ServerName: tc.serverName}, nil).URL; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestBadAuthoritiesAreRefusedAtLoad(t *testing.T) {
	junk := writeFile(t, "not a certificate")
	for text, opts := range map[string]Options{
		"cafile: " + junk + " holds no certificate":   {CAFile: junk},
		"capath: " + filepath.Dir(junk) + " holds no": {CAPath: filepath.Dir(junk)},
		junk + ".missing": {CAFile: junk + ".missing"},
	} {
		opts.Servers, opts.Verify = []Endpoint{{Host: "127.0.0.1", Transport: TLS}}, true
		_, err := NewGroup(nil, opts)
		wantText(t, err, text)
	}
}
