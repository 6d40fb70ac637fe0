package script

import (
	"bytes"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const now wire.Time = 1000

// A fixture is an Engine over scripts that the test can change.
type fixture struct {
	*Engine
	sources map[string]string
	loadErr error
	changes []string
	log     bytes.Buffer
}

func (f *fixture) options() Options {
	return Options{
		Subdomains: []wire.Name{wire.MustName("dyn.test."), wire.MustName("deep.dyn.test.")},
		Load: func(subdomain wire.Name) ([]byte, bool, error) {
			source, found := f.sources[subdomain.String()]
			return []byte(source), found, f.loadErr
		},
		OnChange:       func(subdomain wire.Name) { f.changes = append(f.changes, subdomain.String()) },
		Timeout:        time.Minute,
		CacheTTL:       45 * time.Second,
		ScriptCacheTTL: 300 * time.Second,
		Logger:         slog.New(slog.NewTextHandler(&f.log, nil)),
	}
}

func newFixture(t *testing.T, source string) *fixture {
	t.Helper()
	f := &fixture{sources: map[string]string{"dyn.test.": source}}
	f.start(t)
	return f
}

func (f *fixture) start(t *testing.T) {
	t.Helper()
	engine, err := New(f.options())
	testenv.Check(t, err)
	f.Engine = engine
}

// expect asks for a name's address, where "" means that the query falls through.
func (f *fixture) expect(t *testing.T, name, address string) {
	t.Helper()
	step, answered, err := f.Answer(t.Context(), question(name, wire.TypeA), now)
	if got := show(step.Answer); err != nil || answered != (address != "") || !strings.HasSuffix(got, address) {
		t.Errorf("%s: got %q, answered %t, error %v; want %q", name, got, answered, err, address)
	}
}

func answering(address string) string { return `return { dns.a_record(qname, "` + address + `") }` }

func TestLongestSubdomainWithAScriptAnswers(t *testing.T) {
	f := newFixture(t, answering("10.0.0.1"))
	f.expect(t, "dyn.test.", "10.0.0.1")
	f.expect(t, "a.deep.dyn.test.", "10.0.0.1")
	f.expect(t, "notdyn.test.", "")

	f.sources["deep.dyn.test."] = `if qname:sub(1, 1) == "a" then ` + answering("10.0.0.2") + ` end`
	f.start(t)
	f.expect(t, "a.deep.dyn.test.", "10.0.0.2")
	f.expect(t, "b.deep.dyn.test.", "")
}

func TestCovers(t *testing.T) {
	f, outside := newFixture(t, ""), wire.MustName("notdyn.test.")
	if allocs := testing.AllocsPerRun(10, func() {
		if !f.Covers(webA.Name) || f.Covers(outside) {
			t.Error("wrong coverage")
		}
	}); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
	f.Engine = nil
	if f.Covers(webA.Name) {
		t.Error("a nil Engine covers a name")
	}
	f.expect(t, "web.dyn.test.", "")
}

func TestSteps(t *testing.T) {
	const prelude = `local a, txt, cname = function(name, ttl) return dns.a_record(name, "10.0.0.1", ttl) end, dns.txt_record, dns.cname_record; `
	const soa = "dyn.test. 45 SOA dyn.test. nobody.invalid. 1 3600 1200 604800 45"
	for name, tc := range map[string]struct {
		records, answer, authority, alias string
		typ                               wire.Type
		life                              wire.Time
	}{
		"cache_ttl caps reuse": {records: `a(qname)`, answer: "web.dyn.test. 60 A 10.0.0.1", life: 45},
		"so does the TTL":      {records: `a(qname, 5)`, answer: "web.dyn.test. 5 A 10.0.0.1", life: 5},
		"TTL 0":                {records: `a(qname, 0)`, answer: "web.dyn.test. 0 A 10.0.0.1"},
		"no records":           {authority: soa, life: 45},
		"alias":                {records: `cname(qname, "b")`, answer: "web.dyn.test. 60 CNAME b.", alias: "b.", life: 45},
		"alias asked for":      {records: `cname(qname, "b")`, typ: wire.TypeCNAME, answer: "web.dyn.test. 60 CNAME b.", life: 45},
		"whole chain, shuffled": {
			records: `a("c", 9), cname("b", "c"), cname(qname, "b")`,
			answer:  "web.dyn.test. 60 CNAME b.; b. 60 CNAME c.; c. 9 A 10.0.0.1", life: 9,
		},
		"target of another type": {
			records: `cname(qname, "b"), a("b")`, typ: wire.TypeAAAA,
			answer: "web.dyn.test. 60 CNAME b.; b. 60 A 10.0.0.1", life: 45,
		},
		"alias among others": {
			records: `cname(qname, "b"), txt("x", "y")`,
			answer:  `x. 60 TXT "y"; web.dyn.test. 60 CNAME b.`, alias: "b.", life: 45,
		},
		"stray alias beside data": {records: `a(qname), cname("x", "y")`, answer: "x. 60 CNAME y.; web.dyn.test. 60 A 10.0.0.1", life: 45},
		"other names only":        {records: `a("z"), cname("x", "y")`, answer: "x. 60 CNAME y.; z. 60 A 10.0.0.1", life: 45},
		"stray alias alone":       {records: `cname("x", "y")`, authority: soa, life: 45},
	} {
		t.Run(name, func(t *testing.T) {
			q := question("web.dyn.test.", max(tc.typ, wire.TypeA))
			step, answered, err := newFixture(t, prelude+"return {"+tc.records+"}").Answer(t.Context(), q, now)
			if err != nil || !answered {
				t.Fatalf("answered %t, error %v", answered, err)
			}
			if show(step.Answer) != tc.answer || show(step.Authority) != tc.authority {
				t.Errorf("got answer %q, authority %q", show(step.Answer), show(step.Authority))
			}
			if target, ok := step.Alias(q.Type); ok != (tc.alias != "") || ok && target.String() != tc.alias {
				t.Errorf("alias is %s (%t), want %q", target, ok, tc.alias)
			}
			if step.StoredAt != now || step.Expires != now+tc.life || step.Local || step.FixedTTL || step.Rcode != wire.NoError {
				t.Errorf("got %+v, want a life of %d s", step, tc.life)
			}
		})
	}
}

func TestNewRefusesBadScripts(t *testing.T) {
	f := &fixture{sources: map[string]string{"deep.dyn.test.": "\nreturn }"}}
	if _, err := New(f.options()); err == nil || !strings.HasPrefix(err.Error(), "script deep.dyn.test. line 2: ") {
		t.Errorf("got %v", err)
	}
	f.loadErr = errors.New("disk on fire")
	if _, err := New(f.options()); !errors.Is(err, f.loadErr) {
		t.Errorf("got %v", err)
	}
}

func TestScriptsAreReloaded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, answering("10.0.0.1"))
		after := func(seconds int, address string, changes int) {
			t.Helper()
			time.Sleep(time.Duration(seconds) * time.Second)
			f.expect(t, "web.dyn.test.", address)
			if want := slices.Repeat([]string{"dyn.test."}, changes); !slices.Equal(f.changes, want) {
				t.Errorf("changes are %v, want %v", f.changes, want)
			}
		}
		after(300, "10.0.0.1", 0)
		f.sources["dyn.test."] = answering("10.0.0.2")
		after(299, "10.0.0.1", 0)
		after(1, "10.0.0.2", 1)

		f.sources["dyn.test."] = "return }"
		after(300, "10.0.0.2", 1)
		if !strings.Contains(f.log.String(), "script dyn.test. line 1: syntax error") {
			t.Errorf("the log lacks the syntax error:\n%s", &f.log)
		}
		delete(f.sources, "dyn.test.")
		f.loadErr = errors.New("disk on fire")
		after(300, "10.0.0.2", 1)
		f.loadErr = nil
		after(300, "", 2)
		f.sources["dyn.test."] = answering("10.0.0.2")
		after(300, "10.0.0.2", 3)
	})
}

func TestFailuresAreLoggedWithinLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const want = "script dyn.test. line 2: boom"
		f := newFixture(t, "\nerror('boom')")
		fail := func() {
			_, answered, err := f.Answer(t.Context(), webA, now)
			if cause, ok := errors.AsType[*wire.Error](err); !ok || cause.Text != want || answered {
				t.Fatalf("answered %t, error %v", answered, err)
			}
		}
		for range 100 {
			fail()
		}
		time.Sleep(logging.ThrottlePeriod)
		fail()
		if log := f.log.String(); strings.Count(log, want) != logBurst+1 || !strings.HasSuffix(log, " omitted=90\n") {
			t.Errorf("log:\n%s", log)
		}
	})
}
