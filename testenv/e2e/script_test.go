package e2e

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/shortstop-dns/shortstop/testenv"
)

func scriptsFor(subdomains ...string) testenv.Config {
	return testenv.Config{"scripting": testenv.Config{"enabled": true, "subdomains": subdomains}}
}

func scriptFile(subdomain, file string) testenv.Config {
	return testenv.Config{"scripting": testenv.Config{"enabled": true, "files": testenv.Config{subdomain: file}}}
}

// answering returns a script that gives every name one address.
func answering(addr string) string {
	return fmt.Sprintf("if qtype ~= dns.TYPE.A then return nil end\nreturn { dns.a_record(qname, %q, 86400) }\n", addr)
}

func (a fixture) setScript(t *testing.T, subdomain, source string) {
	t.Helper()
	a.do(t, "script", "set", subdomain, a.file(t, "set.lua", source))
}

func TestScriptChangesReachAllCachesAtOnce(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic")).start(t, scriptsFor("www.alg13.example"))
	wantAddress := func(flag, addr string) {
		t.Helper()
		a.wantFromKernel(t, "www.alg13.example. A", "NOERROR "+flag+addr)
		a.wantFromKernel(t, "alias.alg13.example. A", "NOERROR "+flag+"www.alg13.example. "+addr)
	}
	wantAddress("ad ", "192.0.2.1")
	for _, addr := range []string{"10.0.0.1", "10.0.0.2"} {
		a.setScript(t, "www.alg13.example", answering(addr))
		wantAddress("", addr)
	}
	a.want(t, "www.alg13.example. AAAA", "NOERROR ad 2001:db8::1")

	a.refuses(t, []string{"script", "set", "www.alg13.example", a.file(t, "bad.lua", "local a = 1\n\nreturn a +* 1\n")}, "bad.lua line 3")
	wantAddress("", "10.0.0.2")
	wantWords(t, a.do(t, "script", "get", "www.alg13.example"), answering("10.0.0.2"))

	a.do(t, "script", "delete", "www.alg13.example")
	wantAddress("ad ", "192.0.2.1")
}

func TestScriptsComeBeforeAllOtherRoutes(t *testing.T) {
	a := newFixture(t).start(t, scriptsFor("lan"), zoneOf("lan", "nas A 10.0.0.5", "nas TXT zone"))
	a.setScript(t, "lan", `
		if qname == "shop.lan." then return { dns.cname_record(qname, "www.alg13.example") } end
		`+answering("10.0.0.1"))
	a.want(t, "nas.lan. A", "NOERROR 10.0.0.1")
	a.want(t, "nas.lan. TXT", `NOERROR aa "zone"`)
	a.want(t, "shop.lan. A", "NOERROR www.alg13.example. 192.0.2.1")
}

func TestHostileScriptsFailAlone(t *testing.T) {
	a := newFixture(t).start(t, scriptsFor("loop", "hog", "fail", "good"))
	a.setScript(t, "good", answering("10.0.0.1"))
	for subdomain, source := range map[string]string{
		"loop": "\nwhile true do end",
		"hog":  "local s = qname\nwhile true do s = s .. s end",
		"fail": "\nerror('no luck')",
	} {
		a.setScript(t, subdomain, source)
		a.wantFailure(t, subdomain+". A", "line 2")
		testenv.Check(t, a.AwaitLog(`msg="script failed" name=`+subdomain))
	}

	var loops errgroup.Group
	for i := range 20 {
		loops.Go(func() error {
			reply, err := a.try(fmt.Sprintf("n%d.loop. A", i))
			if err == nil && reply.Rcode != dns.RcodeServerFailure {
				err = fmt.Errorf("a looping script gave\n%v", reply)
			}
			return err
		})
	}
	for i := range 20 {
		a.want(t, fmt.Sprintf("n%d.good. A", i), "NOERROR 10.0.0.1")
		a.want(t, fmt.Sprintf("n%d.wild.alg13.example. A", i), "NOERROR ad 192.0.2.2")
	}
	testenv.Check(t, loops.Wait())
}

func TestScriptFileIsReadAgainInTime(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), testenv.Config{"scripting": testenv.Config{"cache_ttl": 2, "script_cache_ttl": 1}})
	a.start(t, scriptFile("dyn", a.file(t, "a.lua", answering("10.0.0.1"))))
	a.wantFromKernel(t, "dyn. A", "NOERROR 10.0.0.1")
	a.file(t, "a.lua", answering("10.0.0.2"))
	a.awaitAnswer(t, "dyn. A", "NOERROR 10.0.0.2")
}

func TestEditedScriptFileIsNoPartOfOtherChanges(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	a.start(t, scriptFile("dyn", a.file(t, "a.lua", answering("10.0.0.1"))))
	a.file(t, "a.lua", "return +")
	a.refuses(t, []string{"reload"}, "a.lua line 1")
	a.do(t, "zone", "add", "lan", "www A 10.0.0.5")
	a.want(t, "www.lan. A", "NOERROR aa 10.0.0.5")
	a.want(t, "old.dyn. A", "NOERROR 10.0.0.1")

	// Were it taken up here, some names would have the old answer and some the new.
	a.file(t, "a.lua", answering("10.0.0.2"))
	a.do(t, "zone", "delete", "lan")
	a.want(t, "new.dyn. A", "NOERROR 10.0.0.1")
	a.do(t, "reload")
	a.want(t, "old.dyn. A", "NOERROR 10.0.0.2")
}
