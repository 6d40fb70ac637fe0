package script

import (
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func TestRecords(t *testing.T) {
	for source, want := range map[string]string{
		`dns.a_record(qname, "10.0.0.1")`:                                "web.dyn.test. 60 A 10.0.0.1",
		`dns.a_record("WEB.dyn.test", "10.0.0.1", "7.9")`:                "web.dyn.test. 7 A 10.0.0.1",
		`dns.aaaa_record(qname, "2001:db8::1", 0)`:                       "web.dyn.test. 0 AAAA 2001:db8::1",
		`dns.cname_record(qname, "to.test", 1)`:                          "web.dyn.test. 1 CNAME to.test.",
		`dns.ns_record(qname, "ns.test.", 2)`:                            "web.dyn.test. 2 NS ns.test.",
		`dns.ptr_record(qname, "host.test.", 3)`:                         "web.dyn.test. 3 PTR host.test.",
		`dns.mx_record(qname, "mx.test.", 20, 4)`:                        "web.dyn.test. 4 MX 20 mx.test.",
		`dns.srv_record(qname, "sip.test.", 5060, 1, 2, 5)`:              "web.dyn.test. 5 SRV 1 2 5060 sip.test.",
		`dns.txt_record(qname, [[a\b"]], 6)`:                             `web.dyn.test. 6 TXT "a\\b\""`,
		`dns.txt_record(qname, "")`:                                      `web.dyn.test. 60 TXT ""`,
		`dns.txt_record(qname, ("x"):rep(255))`:                          `web.dyn.test. 60 TXT "` + strings.Repeat("x", 255) + `"`,
		`dns.txt_record(qname, ("x"):rep(256))`:                          `web.dyn.test. 60 TXT "` + strings.Repeat("x", 255) + `" "x"`,
		`dns.txt_record(qname, dns.TYPE.HTTPS .. " " .. qtype)`:          `web.dyn.test. 60 TXT "65 1"`,
		`{name = qname, type = "mx", exchange = "mx.test"}`:              "web.dyn.test. 60 MX 10 mx.test.",
		`{name = qname, type = dns.TYPE.A, address = "10.0.0.2", ttl=9}`: "web.dyn.test. 9 A 10.0.0.2",

		`dns.a_record(qname, "10.0.0.1", 9), dns.a_record(qname, "10.0.0.2", 5), dns.a_record(qname, "10.0.0.1")`: "web.dyn.test. 5 A 10.0.0.1; web.dyn.test. 5 A 10.0.0.2",
	} {
		if got := outcomeOf(t, "return {"+source+"}", webA); got != want {
			t.Errorf("%s\n got %s\nwant %s", source, got, want)
		}
	}
}

func TestFailuresNameTheirLine(t *testing.T) {
	const record = `local r = dns.a_record(qname, "10.0.0.1"); `
	for source, want := range map[string]string{
		`error("no\nway")`:                       "no way",
		`error("bare", 0)`:                       "bare",
		`error({})`:                              "error with a table value",
		`local x = nil .. "a"`:                   "attempt to concatenate a nil value",
		`io.open("x")`:                           "attempt to index a non-table object(nil) with key 'open'",
		`return ("x"):rep()`:                     "bad argument #2 to 'rep' (number expected, got no value)",
		`dns.a_record(qname, "::1")`:             `dns.a_record: address: expected an IPv4 address, got "::1"`,
		`dns.aaaa_record(qname, "fe80::1%lo")`:   `dns.aaaa_record: address: expected an IPv6 address, got "fe80::1%lo"`,
		`dns.cname_record(qname, "a..b")`:        `dns.cname_record: target: expected a domain name, got "a..b"`,
		`dns.ns_record(nil, "a")`:                "dns.ns_record: name: expected a domain name, got nil",
		`dns.srv_record(qname, "a", 65536)`:      "dns.srv_record: port: expected a number from 0 to 65535, got 65536",
		`dns.txt_record(qname, "a", 0 / 0)`:      "dns.txt_record: ttl: expected a number from 0 to 2147483647, got nan",
		`return "10.0.0.1"`:                      `result: expected an array of records or nil, got "10.0.0.1"`,
		`return {true}`:                          "record 1 of the result: expected a record table, got boolean",
		record + `return {nil, r}`:               "record 1 of the result: expected a record table, got nil",
		record + `return r`:                      "result: expected an array of records without gaps",
		record + `r.ttl = -1; return {r}`:        "record 1 of the result: ttl: expected a number from 0 to 2147483647, got -1",
		record + `r.type = 41; return {r}`:       "record 1 of the result: type: expected A, AAAA, CNAME, MX, NS, PTR, SRV or TXT, got 41",
		`return {dns.cname_record(qname,qname)}`: "result: the CNAME of web.dyn.test. leads back to itself",

		`return {dns.cname_record(qname, "a"), dns.cname_record(qname, "b")}`: "result: web.dyn.test. has more than one CNAME",
	} {
		want = "script demo line 3: " + want
		if got := outcomeOf(t, "pcall(error)\nif qtype then\n"+source+"\nend\nreturn nil", webA); !strings.HasPrefix(got, want) {
			t.Errorf("%s\n got %s\nwant %s", source, got, want)
		}
	}
	blamingCaller := "local function check()\nerror('bad', 2)\nend\ncheck()\n"
	if got := outcomeOf(t, blamingCaller, webA); got != "script demo line 4: bad" {
		t.Errorf("error at level 2: got %s", got)
	}
}

func TestSyntaxErrorsNameTheirLine(t *testing.T) {
	for source, want := range map[string]string{
		"\nlocal = 1\n":        "line 2: syntax error near '='",
		"if x then\r\ny()\r\n": "line 2: syntax error at the end of the script",
		"\n\nx = 'open\ny = 1": "unterminated string",
		"x =\u00a01":           "line 1: byte 0xc2 is not printable ASCII",
		"\nbreak":              "line 2: no loop to break",
		"#!/bin/lua\nx = @":    "line 2: Invalid token near '@'",
	} {
		if _, err := Compile("demo", []byte(source)); err == nil || !strings.HasPrefix(err.Error(), "script demo line ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", source, err, want)
		}
	}
}

func TestEncodings(t *testing.T) {
	const source = "-- é\r\nreturn { dns.txt_record(qname, [[é\r\n]]) }\r\n"
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(source)
	testenv.Check(t, err)
	for _, text := range []string{source, "\ufeff" + source, utf16} {
		if got, want := outcomeOf(t, text, webA), `web.dyn.test. 60 TXT "\195\169\010"`; got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestFallingThrough(t *testing.T) {
	for _, source := range []string{"", "return", "return nil", "return qtype == dns.TYPE.MX and {}"} {
		if got := outcomeOf(t, source, webA); got != "nil" {
			t.Errorf("%q: got %s", source, got)
		}
	}
}

func TestOnlySafeGlobalsExist(t *testing.T) {
	const unsafe = `io or os.execute or os.getenv or os.exit or require or dofile or loadfile or loadstring or load or debug or
		coroutine or module or getfenv or setfenv or getmetatable or setmetatable or rawset or newproxy or collectgarbage or
		print or _G or _printregs or string.dump or ("").__index or (function(...) return arg end)(1)`
	if got := evaluate(t, "return "+unsafe); got != "[nil]" {
		t.Errorf("got %s", got)
	}
}

func TestNoStateSurvivesARun(t *testing.T) {
	program := mustCompile(t, `
		if seen or math.seen or dns.TYPE.A ~= 1 or ("a"):upper() ~= "A" or type(1) ~= "number" then error("leak") end
		local result = { dns.a_record(qname, "10.0.0.1") }
		seen, math.seen, dns.TYPE.A, dns.a_record, string.upper, type = 1, 1, 2, nil, string.lower, tostring
		if ("A"):upper() ~= "a" or dns.TYPE.A ~= 2 then error("change lost") end
		if qtype == 2 then pcall(function() while true do end end) end
		return result`)
	small := limits{steps: 5000, bytes: maxBytes, cpu: steady.cpu}
	var runs sync.WaitGroup
	for range 8 {
		runs.Go(func() {
			for range 20 {
				if _, _, err := program.runWithin(t.Context(), question("web.dyn.test.", wire.TypeNS), small); err == nil || !strings.Contains(err.Error(), "time limit") {
					t.Errorf("got %v, want an overrun", err)
				}
				if sets, _, err := program.runWithin(t.Context(), webA, small); show(sets) != "web.dyn.test. 60 A 10.0.0.1" {
					t.Errorf("got %s, error %v", show(sets), err)
				}
			}
		})
	}
	runs.Wait()
}

const rotation = `if qtype ~= dns.TYPE.A then return nil end
local pool = { "192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4", "192.0.2.5" }
return { dns.a_record(qname, pool[(os.time() % #pool) + 1], 30) }`

func TestScriptsSeeTheClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stamp := `return { dns.txt_record(qname, "at " .. os.time(), 10) }`
		if got, want := outcomeOf(t, stamp, webA), `web.dyn.test. 10 TXT "at 946684800"`; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		if got, want := outcomeOf(t, rotation, webA), "web.dyn.test. 30 A 192.0.2.1"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}

func BenchmarkRun(b *testing.B) {
	program := mustCompile(b, rotation)
	b.ReportAllocs()
	for b.Loop() {
		if _, _, err := program.Run(b.Context(), webA, 0); err != nil {
			b.Fatal(err)
		}
	}
}

func TestExamplesOfTheManual(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/scripting.md")
	testenv.Check(t, err)
	want := []string{
		`^\S+ 300 A 10\.0\.0\.7$`,
		`^\S+ 60 MX 10 mx1\.example\.com\.; \S+ 60 MX 20 mx2\.example\.com\.$`,
		`^\S+ 0 A 192\.0\.2\.[12]0$`,
	}
	examples := regexp.MustCompile("(?s)```lua\n(.*?)```").FindAllSubmatch(manual, -1)
	if len(examples) != len(want) {
		t.Fatalf("%d examples, want %d", len(examples), len(want))
	}
	for i, example := range examples {
		got := outcomeOf(t, string(example[1]), question("10-0-0-7.dyn.example.com.", webA.Type))
		if !regexp.MustCompile(want[i]).MatchString(got) {
			t.Errorf("%s\n got %s\nwant %s", example[1], got, want[i])
		}
	}
}

// steady is the default budget without the clock, so that outcomes do not depend
// on the machine or on the race detector.
var steady = limits{steps: limitsFor(defaultTimeout).steps, bytes: maxBytes, cpu: time.Hour}

func question(name string, typ wire.Type) wire.Question {
	return wire.NewQuestion(wire.MustName(name), typ)
}

var webA = question("web.dyn.test.", wire.TypeA)

func mustCompile(tb testing.TB, source string) *Program {
	tb.Helper()
	program, err := Compile("demo", []byte(source))
	testenv.Check(tb, err)
	return program
}

// outcomeOf runs a script and returns its records as text, "nil", or its error.
func outcomeOf(t *testing.T, source string, q wire.Question) string {
	t.Helper()
	sets, answered, err := mustCompile(t, source).runWithin(t.Context(), q, steady)
	if err != nil {
		return err.Error()
	}
	if !answered {
		return "nil"
	}
	return show(sets)
}

func show(sets []wire.RRset) string {
	var lines []string
	for _, set := range sets {
		for _, rr := range set.RRs() {
			lines = append(lines, strings.Replace(strings.ReplaceAll(rr.String(), "\t", " "), " IN", "", 1))
		}
	}
	return strings.Join(lines, "; ")
}
