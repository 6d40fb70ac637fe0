package e2e

import (
	"encoding/base64"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func (a fixture) issueCertificate(t *testing.T, name string, more ...string) *testenv.Certificate {
	t.Helper()
	cert, err := testenv.NewCertificate(a.Dir, name, more...)
	testenv.Check(t, err)
	return cert
}

// startEncrypted serves all three transports on wildcards, at their usual ports.
func (a fixture) startEncrypted(t *testing.T) *testenv.Certificate {
	t.Helper()
	cert := a.issueCertificate(t, "edge.test", testenv.Edge4.String())
	everywhere := []string{"0.0.0.0", "::"}
	a.start(t, testenv.Config{"tls": testenv.Config{
		"cert_file": cert.CertFile, "key_file": cert.KeyFile, "dot": everywhere, "doh": everywhere, "doq": everywhere,
	}})
	return cert
}

func TestEncryptedAnswersReachKdig(t *testing.T) {
	need.Program(t, "kdig", "knot-dnsutils")
	a := newFixture(t)
	cert := a.startEncrypted(t)
	kdig := func(server netip.Addr, args ...string) (string, error) {
		if !slices.Contains(args, "+quic") { // kdig 3.2 crashes when it checks a certificate over QUIC
			args = append(args, "+tls-ca="+cert.CAFile, "+tls-hostname=edge.test")
		}
		return a.Client.Run("kdig", append(args, "@"+server.String())...)
	}
	for i, option := range []string{"+tls", "+https", "+https-get", "+quic"} {
		for _, server := range []netip.Addr{testenv.Edge4, testenv.Edge6} { // a miss, then a hit
			out, err := kdig(server, fmt.Sprintf("n%d.wild.alg13.example.", i), option, "+padding", "+timeout=30")
			testenv.Check(t, err)
			wantWords(t, out, "status: NOERROR", " ad;", "192.0.2.2", "PADDING", "Received 468 B")
		}
		out, err := kdig(testenv.Edge4, "huge.alg13.example.", "TXT", option, "+timeout=30")
		testenv.Check(t, err)
		wantWords(t, out, "ANSWER: 1")
	}
	if got := a.status(t).Encrypted; got == nil || got.Queries != 12 || len(got.DoQ) != 2 {
		t.Errorf("want 12 queries and 2 addresses for DoQ: %+v", got)
	}
	wantWords(t, a.do(t, "status"), "DoH", "0.0.0.0:443")
	a.wantSilence(t, "www.alg13.example. A", testenv.TLS(cert), testenv.From(testenv.Denied4))
}

func TestEncryptedAnswersReachCurl(t *testing.T) {
	need.Program(t, "curl", "curl")
	a := newFixture(t)
	cert := a.startEncrypted(t)
	query, err := new(dns.Msg).SetQuestion("www.alg13.example.", dns.TypeA).Pack()
	testenv.Check(t, err)
	url, replyFile := fmt.Sprintf("https://%s/dns-query", testenv.Edge4), a.Dir+"/reply"
	for _, version := range []string{"2", "1.1"} {
		for _, request := range [][]string{
			{url + "?dns=" + base64.RawURLEncoding.EncodeToString(query)},
			{url, "-H", "content-type: application/dns-message", "--data-binary", "@" + a.file(t, "query", string(query))},
		} {
			out, err := a.Client.Run("curl", append(request, "-sS", "--noproxy", "*", "--http"+version, "--cacert", cert.CAFile, "-D-", "-o", replyFile)...)
			testenv.Check(t, err)
			wantWords(t, strings.ToLower(out), "http/"+version+" 200", "cache-control: max-age=", `alt-svc: h3=":443"`)
			packet, err := os.ReadFile(replyFile)
			testenv.Check(t, err)
			var reply dns.Msg
			if err := reply.Unpack(packet); err != nil || summary(&reply) != "NOERROR 192.0.2.1" {
				t.Errorf("got %v, %v", &reply, err)
			}
		}
	}
}

func TestEncryptedSettingsReload(t *testing.T) {
	a := newFixture(t)
	const question, answer = "www.alg13.example. A", "NOERROR ad 192.0.2.1"
	old, renewed := a.startEncrypted(t), a.issueCertificate(t, "renewed.test")
	testenv.Check(t, a.Configure(testenv.Config{"tls": testenv.Config{"cert_file": renewed.CertFile}}))
	a.refuses(t, []string{"reload"}, renewed.CertFile, "does not match")
	a.want(t, question, answer, testenv.TLS(old))

	a.reload(t, testenv.Config{"tls": testenv.Config{"key_file": renewed.KeyFile, "doq": nil}})
	a.want(t, question, answer, testenv.TLS(renewed))
	testenv.Check(t, a.AwaitLog("tls.doq: the new value takes effect at the next restart"))

	testenv.Check(t, a.Configure(forwardAllEncrypted("tls://127.0.0.1", renewed)))
	a.refuses(t, []string{"reload"}, "loop")
}

func forwardAllEncrypted(server string, cert *testenv.Certificate) testenv.Config {
	return testenv.Config{"forward_zones": testenv.Config{".": testenv.Config{"servers": []string{server}, "cafile": cert.CAFile, "validate": true}}}
}

// startDnsdist serves DoH at https://dns.provider.example/resolve, in front of Unbound.
func (a fixture) startDnsdist(t *testing.T) (*testenv.Process, *testenv.Certificate) {
	t.Helper()
	addr, _ := a.Tree.NewAddrs()
	testenv.Check(t, a.Servers.AddLocalAddrs(addr))
	a.Tree.Add("provider.example.", "dns A "+addr.String(), zone.Options{})
	cert, at := a.issueCertificate(t, "dns.provider.example"), netip.AddrPortFrom(addr, 443)
	config := a.file(t, "dnsdist.conf", fmt.Sprintf(`
		setSecurityPollSuffix("")
		setLocal("%s:53")
		newServer({address = "%s"}):setUp()
		addDOHLocal("%s", %q, %q, "/resolve")
		setACL("0.0.0.0/0")
		addAction("whoami.test.", SpoofAction("192.0.2.44"))`, addr, a.Unbound(t).Addrs[0], at, cert.CertFile, cert.KeyFile))
	process, err := a.Servers.Start(testenv.Command("dnsdist", "--supervised", "--disable-syslog", "-C", config))
	testenv.Check(t, err)
	testenv.Check(t, process.AwaitTCP(at))
	return process, cert
}

func TestEncryptedUpstreamDnsdistByName(t *testing.T) {
	need.Program(t, "dnsdist", "dnsdist")
	a := newFixture(t)
	dnsdist, cert := a.startDnsdist(t)
	// The server's own name lies in the zone that is forwarded to it.
	a.start(t, forwardAllEncrypted("https://dns.provider.example/resolve", cert), testenv.Config{"insecure_zones": []string{"whoami.test"}})
	a.want(t, "whoami.test. A", "NOERROR 192.0.2.44")
	a.want(t, "alias.alg13.example. A", "NOERROR ad www.alg13.example. 192.0.2.1")
	a.want(t, "missing.nsec3.example. A", "NXDOMAIN ad")
	wantWords(t, a.do(t, "query", "www.alg15.example", "--trace"), "over HTTPS", "192.0.2.1")

	a.reload(t, forwardAllEncrypted("https://dns.provider.example/wrong", cert))
	a.wantFailure(t, "www.alg8.example. A", "HTTP status 404")
	dnsdist.Kill()
	a.wantFailure(t, "www.alg10.example. A", "connection refused")
}

func TestEncryptedUpstreamsOfOneShortstopToAnother(t *testing.T) {
	a := newFixture(t)
	cert := a.startEncrypted(t)
	for i, scheme := range []string{"tls", "https", "quic"} {
		at := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 1, byte(i + 1)}), 53)
		_, err := a.StartDaemon(forwardAllEncrypted(scheme+"://"+testenv.Edge4.String(), cert), testenv.Config{"listen": []string{at.String()}})
		testenv.Check(t, err)
		before := a.status(t).Encrypted.Queries
		a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1", testenv.Via(a.Edge), testenv.To(at.Addr()))
		if a.status(t).Encrypted.Queries == before {
			t.Errorf("%s: the answer came another way", scheme)
		}
	}
}

func TestResolvConfWithoutServersIsWarnedOf(t *testing.T) {
	a := newFixture(t)
	a.start(t, testenv.Config{"resolv_conf": a.file(t, "resolv.conf", "search alg13.example\n")})
	testenv.Check(t, a.AwaitLog("resolv_conf lists no nameserver"))
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
}
