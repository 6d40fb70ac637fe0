package e2e

import (
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

// markup is a valid label, and would make an element if it were taken for HTML.
const markup = "<marquee>&amp"

// The flows share one browser, since it is slow to start.
func TestDashboard(t *testing.T) {
	need.Program(t, "chromium", "chromium")
	a := newFixture(t, withHTTP, testenv.XDP("generic"), testenv.Config{
		"blocking":  testenv.Config{"lists": []string{"ads.txt"}},
		"scripting": testenv.Config{"enabled": true, "subdomains": []string{"dyn.test"}},
	})
	a.file(t, "ads.txt", "# advertisers\n||ads.example^\n")
	page := a.start(t).openDashboard(t)
	for _, flow := range []struct {
		name string
		run  func(*testing.T, fixture, browser)
	}{
		{"sign in", signInFlow}, {"overview", overviewFlow}, {"hostile name", hostileNameFlow}, {"trace and flush", traceFlow},
		{"zones", zonesFlow}, {"override", overrideFlow}, {"scripts", scriptsFlow}, {"phone", phoneFlow}, {"sign out", signOutFlow},
	} {
		if !t.Run(flow.name, func(t *testing.T) { flow.run(t, a, browser{t, page.ctx}) }) {
			return
		}
	}
}

func signInFlow(t *testing.T, a fixture, b browser) {
	b.submit("#sign-in", "wrong")
	b.await("#sign-in .bad", "missing or wrong")
	b.submit("#sign-in", a.token(t))
	b.await("h1", "Overview")
}

func overviewFlow(t *testing.T, a fixture, b browser) {
	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	b.await(".ranking li:has(.kernel)", "www.alg13.example.")
	b.await(".ranking", "10.53.0.10")
	b.await(".facts", "edge0generic")
	b.await(".facts", "ads.txt1 rule")
	b.await(".chart .area.kernel", "")
	b.await(".chart .line.p99", "")
	b.press(".chart", kb.ArrowLeft)
	b.await(".readout", "kernel")
}

func hostileNameFlow(t *testing.T, a fixture, b browser) {
	b.goTo("log")
	b.await(".badge.good", "live")
	a.want(t, markup+".alg13.example. A", "NXDOMAIN ad")
	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	b.await("#entries", "XDP")
	b.await("#entries", markup)
	b.press(`#entries a[title^="<"]`, "\r")
	b.await("#answer h2", markup)
	b.goTo("overview")
	b.await(".ranking", markup)
	if b.eval(`(() => { try { document.body.innerHTML = "x" } catch { return "refused" } })()`) != "refused" {
		t.Fatal("the page may parse a string as HTML")
	}
}

func traceFlow(t *testing.T, a fixture, b browser) {
	b.goTo("trace")
	b.submit("#trace", "x.ads.example")
	b.await(".steps", "ads.txt line 2")
	b.submit("#trace", "a..b")
	b.await("#trace .bad", "a..b")
	a.do(t, "cache", "lookup", "www.alg13.example")
	b.submit("#flush", "www.alg13.example")
	b.await("#flush", "Flushed")
	a.refuses(t, []string{"cache", "lookup", "www.alg13.example", "A"})
	b.submit("#trace", "www.alg13.example")
	b.await("#answer", "DNSSEC secure")
	b.await(".steps .badge", "ask")
}

func zonesFlow(t *testing.T, a fixture, b browser) {
	b.goTo("zones")
	b.submit("#add-zone", "corp.test")
	b.submit("#add-record", "www A 192.0.2.300")
	b.await("#add-record .bad", "192.0.2.300")
	b.submit("#add-record", `note TXT "`+markup+`"`)
	b.await("#records", markup)
	a.want(t, "note.corp.test. TXT", `NOERROR aa "`+markup+`"`)
	b.press("#records button", "\r")
	b.await(".outcome", "Deleted")
	a.want(t, "note.corp.test. TXT", "NXDOMAIN aa")

	b.press("summary", "\r")
	testenv.Eventually(t, "the zone file", func() bool { return b.eval(`document.querySelector("textarea").value`) != "" })
	b.submit("#zone-file", "www 60 A 192.0.2.7\nwww.alg13.example. 60 A 192.0.2.99\n")
	b.await("#zone-file", "Saved 2 records")
	a.want(t, "www.corp.test. A", "NOERROR aa 192.0.2.7")
}

func overrideFlow(t *testing.T, a fixture, b browser) {
	a.wantFromKernel(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
	b.await(".card:has(#override)", "until the next config load")
	b.press("#override", " ")
	b.await("#override:checked", "")
	b.await(".outcome", "Switched on")
	a.want(t, "www.alg13.example. A", "NOERROR aa 192.0.2.99")
	a.do(t, "reload")
	a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
}

func scriptsFlow(t *testing.T, a fixture, b browser) {
	b.goTo("scripts")
	b.set("#script textarea", "\nreturn }")
	b.submit("#script", "dyn.test")
	b.await("#script .bad", "dyn.test")
	b.set("#script textarea", `return { dns.a_record(qname, "192.0.2.8", 60) }`)
	b.submit("#script-test", "x.dyn.test")
	b.await("#script-result", "192.0.2.8")
	b.submit("#script", "dyn.test")
	b.await("#script", "in force")
	a.want(t, "x.dyn.test. A", "NOERROR 192.0.2.8")
}

func phoneFlow(t *testing.T, _ fixture, b browser) {
	b.do(chromedp.EmulateViewport(360, 740))
	for _, view := range [][2]string{{"overview", ".ranking"}, {"log", "#entries"}, {"trace", "#flush"}, {"zones", "#records"}, {"scripts", "#script"}} {
		b.goTo(view[0])
		b.await(view[1], "")
		if width := b.eval("document.documentElement.scrollWidth"); width != "360" {
			t.Errorf("%s is %s pixels wide", view[0], width)
		}
	}
	const background = "getComputedStyle(document.documentElement).backgroundColor"
	before := b.eval(background)
	if b.press("#theme", "\r"); b.eval(background) == before {
		t.Errorf("both themes have the background %s", before)
	}
}

func signOutFlow(t *testing.T, _ fixture, b browser) {
	if foreign := b.eval(`performance.getEntriesByType("resource").map((r) => r.name).filter((url) => !url.startsWith(location.origin))`); foreign != "" {
		t.Errorf("the page loaded %s", foreign)
	}
	b.press("#sign-out", "\r")
	b.await("#sign-in", "Token")
	if kept := b.eval("sessionStorage.length + document.cookie"); kept != "0" {
		t.Errorf("the browser still holds %s", kept)
	}
}
