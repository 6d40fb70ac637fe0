package e2e

import (
	"encoding/base64"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

const (
	whoAmI    = "who.lan. A"
	inDefault = "NOERROR aa 192.0.2.1"
	inKids    = "NOERROR aa 192.0.2.2"
)

var (
	adult, kid = testenv.Clients4[0], testenv.Clients4[1]
	// proxyAddr is on the client host, so that its packets pass the XDP program. It is outside allow.
	proxyAddr = testenv.Clients4[3]

	twoViews = testenv.Config{
		"allow":         []netip.Addr{adult, kid, testenv.Clients6[0]},
		"local_records": []string{"who.lan. A 192.0.2.1"},
		"views": []testenv.Config{{
			"name": "kids", "clients": []netip.Addr{kid, testenv.Clients6[0]}, "client_ids": []string{"tablet"},
			"local_records": []string{"who.lan. A 192.0.2.2"},
		}},
	}
	refuseDenied = testenv.Config{"denied": "refuse"}
)

func at(addr netip.AddrPort) testenv.QueryOption { return func(q *testenv.Query) { q.To = addr } }

func TestClientsBehindDnsdist(t *testing.T) {
	need.Program(t, "dnsdist", "dnsdist")
	backend, front := netip.AddrPortFrom(testenv.Edge4, 5353), netip.AddrPortFrom(proxyAddr, 53)
	a := newFixture(t).start(t, twoViews, refuseDenied, testenv.XDP("generic"), testenv.Config{
		"proxy_protocol": testenv.Config{"listen": []string{"0.0.0.0:5353"}, "from": []netip.Addr{proxyAddr}},
	})
	front6 := netip.AddrPortFrom(testenv.Clients6[3], 53)
	dnsdist, err := a.Client.Start(testenv.Command("dnsdist", "--supervised", "--disable-syslog", "-C", a.file(t, "dnsdist.conf", fmt.Sprintf(`
		setSecurityPollSuffix("")
		setLocal("%s")
		addLocal("%s")
		setACL({"0.0.0.0/0", "::/0"})
		newServer({address = "%s", source = "%s", useProxyProtocol = true, checkName = "who.lan.", mustResolve = true})
		addAction(AllRule(), SetProxyProtocolValuesAction({["224"] = "skipped"}))`, front, front6, backend, proxyAddr))))
	testenv.Check(t, err)
	testenv.Check(t, dnsdist.AwaitLog("as 'up'")) // by a LOCAL query
	testenv.Check(t, dnsdist.AwaitTCP(front))
	overBoth(t, func(t *testing.T, over testenv.QueryOption) {
		a.want(t, whoAmI, inDefault, over, at(front), testenv.From(adult))
		a.want(t, whoAmI, inKids, over, at(front), testenv.From(kid))
		a.want(t, whoAmI, inKids, over, at(front6), testenv.From(testenv.Clients6[0]))
		a.want(t, whoAmI, "REFUSED", over, at(front), testenv.From(testenv.Denied4))
		a.wantSilence(t, whoAmI, over, at(backend), testenv.From(adult))
		a.wantSilence(t, whoAmI, over, at(backend), testenv.From(proxyAddr))
	})
	if s := a.status(t); s.ProxyProtocol.Untrusted != 2 || s.ProxyProtocol.Malformed != 2 || s.Queries.Denied != 2 {
		t.Errorf("want 2 of each drop, and 2 denied: %+v, %+v", s.ProxyProtocol, s.Queries)
	}
	wantWords(t, a.Log(), "not in proxy_protocol.from", "does not start with a PROXY v2 header")
	wantWords(t, a.do(t, "status"), "0.0.0.0:5353", "2 from untrusted senders")

	a.reload(t, testenv.Config{"denied": "drop", "rate_limit": testenv.Config{"enabled": true, "queries_per_second": 0.01, "burst": 1, "slip": 1}})
	a.want(t, whoAmI, inDefault, at(front), testenv.From(adult))
	a.want(t, whoAmI, "NOERROR tc", at(front), testenv.From(adult))
	a.want(t, whoAmI, inDefault, at(front), testenv.From(adult), testenv.TCP)
	a.want(t, whoAmI, inKids, at(front), testenv.From(kid))
	a.wantSilence(t, whoAmI, at(front), testenv.From(testenv.Denied4))

	a.reload(t, testenv.Config{"proxy_protocol": testenv.Config{"from": []string{"192.0.2.0/24"}}})
	a.wantSilence(t, whoAmI, at(front6), testenv.From(testenv.Clients6[0]))
}

// curl asks whoAmI, and returns the header in lower case, followed by the reply's summary.
func (a fixture) curl(t *testing.T, from netip.Addr, url string, args ...string) string {
	t.Helper()
	query, err := new(dns.Msg).SetQuestion("who.lan.", dns.TypeA).Pack()
	testenv.Check(t, err)
	replyFile := a.file(t, "reply", "")
	out, err := a.Client.Run("curl", append(args, "-sS", "--noproxy", "*", "--interface", from.String(), "-D-", "-o", replyFile,
		url+"?dns="+base64.RawURLEncoding.EncodeToString(query))...)
	testenv.Check(t, err)
	packet, err := os.ReadFile(replyFile)
	testenv.Check(t, err)
	if reply := new(dns.Msg); len(packet) > 0 && reply.Unpack(packet) == nil {
		return strings.ToLower(out) + summary(reply)
	}
	return strings.ToLower(out)
}

func TestClientsBehindNginx(t *testing.T) {
	need.Program(t, "curl", "curl")
	program := need.Program(t, "nginx", "nginx-light")
	backend, front := netip.AddrPortFrom(testenv.Edge4, 8053), netip.AddrPortFrom(proxyAddr, 80)
	a := newFixture(t).start(t, twoViews, testenv.Config{"tls": testenv.Config{
		"doh_plain": []netip.AddrPort{backend}, "trusted_proxies": []netip.Addr{proxyAddr},
	}})
	nginx, err := a.Client.Start(testenv.Command(program, "-p", a.Dir, "-e", "stderr", "-c", a.file(t, "nginx.conf", fmt.Sprintf(`
		daemon off; master_process off; pid nginx.pid; events {}
		http {
			access_log off;
			client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
			upstream dns { server %s; keepalive 1; }
			server { listen %s; location /dns-query {
				proxy_pass http://dns; proxy_bind %s; proxy_http_version 1.1;
				proxy_set_header Connection ""; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
			} }
		}`, backend, front, proxyAddr))))
	testenv.Check(t, err)
	testenv.Check(t, nginx.AwaitTCP(front))
	url, direct, claim := "http://"+front.String()+"/dns-query", "http://"+backend.String()+"/dns-query", "-HX-Forwarded-For: "
	wantWords(t, a.curl(t, adult, url), inDefault, "cache-control: private, max-age=")
	wantWords(t, a.curl(t, kid, url), inKids)
	wantWords(t, a.curl(t, kid, url, claim+"junk, "+adult.String()), inKids)
	wantWords(t, a.curl(t, adult, url+"/Tablet"), inKids)
	wantWords(t, a.curl(t, testenv.Denied4, url+"/tablet"), " 403")
	for _, version := range []string{"--http1.1", "--http2-prior-knowledge"} {
		wantWords(t, a.curl(t, kid, direct, version, claim+adult.String()), inKids, "private")
		wantWords(t, a.curl(t, proxyAddr, direct, version, claim+adult.String(), claim+kid.String()+":99, "+proxyAddr.String()), inKids)
		wantWords(t, a.curl(t, proxyAddr, direct, version, claim+"unknown"), " 400")
		wantWords(t, a.curl(t, proxyAddr, direct, version), " 403")
		wantWords(t, a.curl(t, adult, direct+"/-tablet", version), " 400")
	}
	a.reload(t, refuseDenied)
	wantWords(t, a.curl(t, testenv.Denied4, url), "REFUSED")
}
