package script

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	outOfSteps  = "time limit exceeded (1000000 steps)"
	outOfMemory = "memory limit exceeded"
	outOfStack  = "stack overflow"
	harmless    = "" // costs little here, and runs to its end

	long = `local s = ("x"):rep(2^19); `
)

var hostileScripts = []struct{ name, source, want string }{
	{"loop", `while true do end`, outOfSteps},
	{"goto", `::again:: goto again`, outOfSteps},
	{"counting", `for i = 1, 1e18 do x = i * 1.5 end`, outOfSteps},
	{"loop under pcall", `while true do pcall(function() while true do end end) end`, outOfSteps},
	{"returned pcall", `return pcall(function() while true do end end)`, outOfSteps},
	{"xpcall", `xpcall(function() while true do end end, type)`, "attempt to call"},
	{"coroutine", `coroutine.wrap(function() while true do end end)()`, "attempt to index"},
	{"tail calls", `local function f() return f() end; f()`, outOfSteps},
	{"error after tail calls", `local function f(n) if n == 0 then error("end") end return f(n - 1) end; f(1e5)`, "end"},
	{"recursion", `local function f() return 1 + f() end; f()`, outOfStack},
	{"recursion under pcall", `local function f() return 1 + f() end; while true do pcall(f) end`, outOfStack},
	{"recursion through pcall", `local function f() pcall(f); pcall(f) end; f()`, outOfStack},
	{"recursion through gsub", `local function f() ("x"):gsub(".", f) end; f()`, outOfStack},
	{"recursion through sort", `local function f() table.sort({1, 2}, f) end; f()`, outOfStack},
	{"tail call without room", `local function g(...) local ` + numbered("v%d,", 190) + `x end; local function f(...) return g(...) end; for i = 2400, 2600 do f(unpack({}, 1, i)) end`, outOfStack},
	{"growing arguments", `local function f(...) return f(1, ...) end; f()`, outOfSteps},
	{"doubling arguments", `local t = {("x"):rep(4000):byte(1, -1)}; local function f(...) return f(unpack(t)) end; f()`, outOfStack},
	{"copied arguments", `local function f(...) while true do local function g() end g(...) end end; f(unpack({}, 1, 2000))`, outOfSteps},
	{"copied results", `local function f(n) if n == 0 then return unpack({}, 1, 4000) end return 1, f(n - 1) end; while true do f(100) end`, outOfSteps},
	{"unpack", `unpack({}, 1, 2^40)`, "too many results"},
	{"byte", long + `s:byte(1, -1)`, "too many results"},

	{"backtracking", `string.find(("a"):rep(45), "a*a*a*a*a*b")`, outOfSteps},
	{"backtracking gmatch", `for _ in ("a"):rep(99):gmatch(".-.-.-.-.-b") do end`, outOfSteps},
	{"plain find", long + `s:find(s:sub(2^18) .. "y", 1, true)`, outOfSteps},
	{"long pattern", long + `while true do ("y"):find(s .. ".") end`, outOfMemory},
	{"long plain pattern", long + `while true do ("y"):find(s) end`, outOfSteps},
	{"long set", long + `s:find("[" .. ("y"):rep(2^16) .. "]")`, outOfSteps},
	{"balance", `("("):rep(2^16):find("%b()")`, outOfSteps},
	{"deep pattern", long + `s:find(("x?"):rep(1e5))`, "pattern too complex"},
	{"many matches", `("x"):rep(20000):gsub("x", "y")`, harmless},
	{"growing gsub", long + `s:gsub("x", s)`, outOfMemory},
	{"gsub with captures", `local s = ("x"):rep(2000); s:gsub(".+", ("%0"):rep(2000))`, outOfMemory},
	{"gmatch iterators", `while true do qname:gmatch(".") end`, outOfMemory},

	{"rep", `string.rep("x", 2^27)`, outOfMemory},
	{"rep under pcall", `pcall(string.rep, "x", 2^33)`, outOfMemory},
	{"rep past the integers", long + `s:rep(1e300)`, outOfMemory},
	{"table.concat", `local t, s = {}, ("x"):rep(65536); for i = 1, 2000 do t[i] = s end; table.concat(t)`, outOfMemory},
	{"format width", `string.format("%999999d", 1)`, "invalid format"},
	{"format strings", long + `("%s%s%s"):format(s, s, s)`, outOfMemory},
	{"format floats", `while true do ("%99.99f"):format(1e308) end`, outOfSteps},
	{"format integers", `while true do ("%99.99d%99x"):format(1, 2) end`, outOfSteps},
	{"format quotes", long + `while true do ("%q"):format(s) end`, outOfSteps},
	{"doubling", `local s = "xx"; for i = 1, 26 do s = s .. s end`, outOfMemory},
	{"100 operands", `local s = "x"; for i = 1, 4 do s = s` + strings.Repeat(" .. s", 99) + ` end`, outOfMemory},
	{"appending", `local s = ""; while true do s = s .. "x" end`, outOfMemory},
	{"upper", long + `while true do s:upper() end`, outOfMemory},
	{"tostring", `while true do tostring(type); tostring(1 / 3) end`, outOfSteps},
	{"tonumber", `local s = "1." .. ("0"):rep(2^16); while true do tonumber(s) end`, outOfSteps},
	{"arithmetic on text", `local s = ("9"):rep(2^10); while true do local n = s + 1 end`, outOfSteps},
	{"comparing", long + `local t = s .. "y"; while s < t do end`, outOfSteps},
	{"long keys", long + `local t = {}; while true do t[s] = t[s] end`, outOfSteps},
	{"long constant", `local s = "` + strings.Repeat("x", 30000) + `"; while s <= "` + strings.Repeat("x", 30000) + `" do end`, outOfSteps},

	{"gap", `local t = {}; t[2000000] = 1; t = {[60000000] = 1}; table.insert(t, 50000000, 1)`, harmless},
	{"growing array", `local t = {}; for i = 1, 1e9 do t[i] = i end`, outOfSteps},
	{"growing hash", `local t = {}; for i = 1, 1e9 do t[-i] = i end`, outOfMemory},
	{"tables", `local t; while true do t = {t} end`, outOfMemory},
	{"large constructors", `while true do local t = {` + strings.Repeat("1,", 8000) + `} end`, outOfMemory},
	{"keyed constructors", `while true do local t = {` + strings.Repeat("a=1,", 8000) + `} end`, outOfMemory},
	{"closures", `local f; while true do local g = f; f = function() return g end end`, outOfSteps},
	{"insert in front", `local t = {}; while true do table.insert(t, 1, 0) end`, outOfSteps},
	{"insert far in front", `table.insert({}, -2^40, 0)`, outOfSteps},
	{"remove in front", `local t = {unpack({}, 1, 4000)}; for i = 1, 4000 do t[i] = i end; while true do t[#t + 1] = table.remove(t, 1) end`, outOfSteps},
	{"cleared keys", `local t = {}; for i = 1, 9999 do t[-i] = 1; t[-i] = nil end; while true do for _ in pairs(t) do end end`, outOfSteps},
	{"sort", `local t = {}; for i = 1, 9999 do t[i] = math.random() end; while true do table.sort(t) end`, outOfSteps},
	{"sort long strings", long + `local t = {}; for i = 1, 999 do t[i] = s end; table.sort(t)`, outOfSteps},
	{"sort with no order", `local t = {}; for i = 1, 9999 do t[i] = i end; while true do table.sort(t, function() return true end) end`, outOfSteps},

	{"huge error", long + `error(s)`, "xxx..."},
	{"huge errors", long + `while true do pcall(error, s) end`, outOfMemory},
	{"huge key in an error", long + `while true do pcall(function() return nothing[s] end) end`, outOfMemory},
	{"deep errors", `local function f(n) if n == 0 then error("x", 999) end f(n - 1) end; while true do pcall(f, 190) end`, outOfSteps},
	{"many errors", `while true do pcall(error) end`, outOfSteps},
	{"records", `while true do dns.srv_record(qname, qname, 1) end`, outOfMemory},
	{"huge text", long + `return {dns.txt_record(qname, s)}`, "too long for a DNS message"},
	{"many records", `local t, r = {}, dns.a_record(qname, "10.0.0.1"); for i = 1, 9999 do t[i] = r end; return t`, "the limit is 512"},
	{"large result", `local r = dns.txt_record(qname, ("x"):rep(40000)); return {r, r}`, "more than 64000 bytes"},
}

func allocatedBy(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

const allocationBound = 32 << 20

func TestHostileScriptsAreStopped(t *testing.T) {
	for _, tc := range hostileScripts {
		t.Run(tc.name, func(t *testing.T) {
			program := mustCompile(t, "-- a comment\n"+tc.source)
			var err error
			if bytes := allocatedBy(func() { _, _, err = program.runWithin(t.Context(), webA, steady) }); bytes > allocationBound {
				t.Errorf("allocated %d MiB", bytes>>20)
			}
			if tc.want == harmless {
				if err != nil {
					t.Error(err)
				}
				return
			}
			cause, ok := errors.AsType[*wire.Error](err)
			if !ok || !strings.HasPrefix(cause.Text, "script demo line 2: ") || !strings.Contains(cause.Text, tc.want) {
				t.Errorf("got %v, want %q in line 2", err, tc.want)
			}
		})
	}
}

// BenchmarkHostile shows the time and memory that each script takes until it is stopped.
func BenchmarkHostile(b *testing.B) {
	for _, tc := range hostileScripts {
		b.Run(tc.name, func(b *testing.B) {
			program := mustCompile(b, tc.source)
			b.ReportAllocs()
			for b.Loop() {
				if _, _, err := program.Run(b.Context(), webA, 0); err == nil && tc.want != harmless {
					b.Fatal("the script was not stopped")
				}
			}
		})
	}
}

func numbered(format string, count int) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestHostileSourcesAreRefused(t *testing.T) {
	const tooDeep = "nested more than 200 levels deep"
	for name, tc := range map[string]struct{ source, want string }{
		"size":        {`return "` + strings.Repeat("x", maxSource) + `"`, "the limit is 64 KiB"},
		"not":         {"return " + strings.Repeat("not ", 16000) + "x", tooDeep},
		"minus":       {"return " + strings.Repeat("- ", 30000) + "x", tooDeep},
		"sum":         {"return x" + strings.Repeat("+x", 8000), tooDeep},
		"power":       {"return x" + strings.Repeat("^x", 30000), tooDeep},
		"concat":      {"return x" + strings.Repeat("..(x)", 12000), tooDeep},
		"parentheses": {"return " + strings.Repeat("(", 60000), tooDeep},
		"tables":      {"return " + strings.Repeat("{1,", 20000), tooDeep},
		"blocks":      {strings.Repeat("do ", 20000), tooDeep},
		"fields":      {"return x" + strings.Repeat(".x", 30000), tooDeep},
		"calls":       {"x" + strings.Repeat("()", 30000), tooDeep},
		"constants":   {"return {" + numbered("%d,", 9000) + "}", "more than 4096 different"},
		"functions":   {strings.Repeat("f=function()end ", 4000), "more than 500 functions"},
		"long name":   {strings.Repeat("x", 60000) + "=1", "a name is longer"},
		"long table":  {"return {" + strings.Repeat("1,", 30000) + "}", "more than 8192 fields"},
		"locals":      {numbered("local v%d ", 300), "too many local variables"},
		"upvalues":    {numbered("local v%d ", 61) + "return function() return " + numbered("v%d,", 61) + "1 end", "more than 60 outer"},
	} {
		t.Run(name, func(t *testing.T) {
			var err error
			if bytes := allocatedBy(func() { _, err = Compile("demo", []byte(tc.source)) }); bytes > allocationBound {
				t.Errorf("allocated %d MiB", bytes>>20)
			}
			if err == nil || !strings.Contains(err.Error(), tc.want) {
				t.Errorf("got %v, want %q", err, tc.want)
			}
		})
	}
}

func TestProcessorTimeStopsWhatStepsDoNot(t *testing.T) {
	endless := limits{steps: maxInteger, bytes: maxBytes, cpu: 5 * time.Millisecond}
	_, _, err := mustCompile(t, `while true do end`).runWithin(t.Context(), webA, endless)
	if err == nil || !strings.Contains(err.Error(), "line 1: time limit exceeded (5ms of processor time)") {
		t.Errorf("got %v", err)
	}
}

// stalling is a context that takes the script off the processor whenever it is consulted.
type stalling struct {
	context.Context
	pause time.Duration
}

func (s stalling) Err() error {
	time.Sleep(s.pause)
	return nil
}

func TestTimeOffTheProcessorDoesNotCount(t *testing.T) {
	const timeout = 200 * time.Millisecond
	_, answered, err := mustCompile(t, `for i = 1, 1000 do end; return {}`).Run(stalling{t.Context(), timeout}, webA, timeout)
	if err != nil || !answered {
		t.Errorf("answered %t, error %v", answered, err)
	}
}

func TestCancellationStopsARun(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	_, _, err := mustCompile(t, `while true do pcall(type, 1) end`).Run(ctx, webA, time.Hour)
	if err == nil || !strings.Contains(err.Error(), "deadline exceeded") {
		t.Errorf("got %v", err)
	}
}

func TestAFloodOfEndlessRunsStarvesNoOtherName(t *testing.T) {
	flooded := mustCompile(t, `while qname:match("^evil") do end; return {}`)
	laborious := mustCompile(t, `for i = 1, 50000 do end; return {}`)
	ctx, cancel := context.WithCancel(t.Context())
	var flood sync.WaitGroup
	defer flood.Wait()
	defer cancel()
	for range 200 {
		flood.Go(func() { _, _, _ = flooded.Run(ctx, question("evil.dyn.test.", wire.TypeA), time.Hour) })
	}
	for len(slowPool) < slowRunsPerScript {
		time.Sleep(time.Millisecond)
	}
	patience, stop := context.WithTimeout(ctx, time.Minute)
	defer stop()
	for _, program := range []*Program{flooded, laborious} {
		if _, answered, err := program.runWithin(patience, webA, steady); err != nil || !answered {
			t.Errorf("answered %t, error %v", answered, err)
		}
	}
	if running := len(slowPool); running != slowRunsPerScript {
		t.Errorf("%d endless runs are under way, want %d", running, slowRunsPerScript)
	}
}
