package script

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

// FuzzScript holds that no text panics the compiler or the VM, that a run leaves
// nothing behind for the next, and that its records make a sound reply.
func FuzzScript(f *testing.F) {
	f.Add(rotation)
	f.Add(`local a, t = ..., {f(), [1] = 2}; a, t.x = t[a], ("%5s"):format(a):gsub("(.)%1", t)`)
	f.Add(`return { dns.cname_record(qname, "b.dyn.test"), dns.a_record("b.dyn.test", "192.0.2.1", 5) }`)
	f.Add(`seen = (seen or 0) + 1; return { dns.txt_record(qname, ("%5.2f %q %x"):format(seen, qname, 255):rep(30)) }`)
	cases, err := os.ReadFile("testdata/lua51.txt")
	testenv.Check(f, err)
	for line := range strings.Lines(string(cases)) {
		if strings.Contains(line, "return") {
			f.Add(line)
		}
	}
	within := limits{steps: quickLimits.steps, bytes: quickLimits.bytes, cpu: steady.cpu}
	f.Fuzz(func(t *testing.T, source string) {
		var sets []wire.RRset
		program, err := Compile("demo", []byte(source))
		if err == nil {
			sets, _, err = program.runWithin(t.Context(), webA, within)
		}
		if err != nil && strings.Contains(err.Error(), " failed: ") && !strings.Contains(source, "failed") {
			t.Error(err)
		}
		for _, set := range sets {
			if !set.WellFormed() {
				t.Errorf("it returns the malformed set %+v", set)
			}
		}
		if program == nil || strings.Contains(source, "os") || strings.Contains(source, "random") {
			return
		}
		if again, _, errAgain := program.runWithin(t.Context(), webA, within); show(again) != show(sets) || (err == nil) != (errAgain == nil) {
			t.Errorf("one run gives %s, %v, and the next %s, %v", show(sets), err, show(again), errAgain)
		}
	})
}

// startLua returns a function that has the reference interpreter evaluate a chunk of one line.
func startLua(f *testing.F) func(chunk string) (string, error) {
	const serve = `for line in io.lines() do local r = loadstring(line)(); io.write(#r, "\n", r); io.flush() end`
	interpreter := exec.Command(need.Program(f, "lua5.1", "lua5.1"), "-e", serve)
	in, errIn := interpreter.StdinPipe()
	pipe, errOut := interpreter.StdoutPipe()
	testenv.Check(f, errors.Join(errIn, errOut, interpreter.Start()))
	f.Cleanup(func() { _ = errors.Join(in.Close(), interpreter.Wait()) }) // a failure has shown in a call
	out := bufio.NewReader(pipe)
	return func(chunk string) (string, error) {
		var size int
		fmt.Fprintln(in, chunk)
		if _, err := fmt.Fscanln(out, &size); err != nil {
			return "", err
		}
		result := make([]byte, size)
		_, err := io.ReadFull(out, result)
		return string(result), err
	}
}

func luaString(text string) string {
	quoted := []byte{'"'}
	for _, c := range []byte(text) {
		quoted = fmt.Appendf(quoted, `\%03d`, c)
	}
	return string(append(quoted, '"'))
}

// FuzzPattern holds find, match, gsub and gmatch to the reference interpreter.
func FuzzPattern(f *testing.F) {
	f.Add("web-01.dyn.test", "^(%a+)%-(%d*)%.()", "%2%%%1", int8(1))
	f.Add("f(a(b)) THE end", "%b()%s?%f[%u][^%l%]]-$", "%0", int8(-9))
	f.Add("abab\x00-]", "([a-c]+)%1%z[]-]*", "<%1>", int8(0))
	inLua := startLua(f)
	f.Fuzz(func(t *testing.T, subject, pattern, template string, start int8) {
		// To Lua 5.1 a zero ends a pattern, and it reads past a template that ends in %.
		if len(subject+pattern+template) > 100 || strings.Contains(pattern, "\x00") || strings.HasSuffix(template, "%") {
			return
		}
		chunk := strings.ReplaceAll(showFunction+fmt.Sprintf(`local s, p, with, start = %s, %s, %s, %d
			local function try(...) local r = show(pcall(...)); return r:sub(2, 5) == "true" and r end
			local function all() local r = ""; for a, b in s:gmatch(p) do r = r .. show(a, b) end; return r end
			return show(try(string.find, s, p, start), try(string.match, s, p, start), try(string.gsub, s, p, with), try(all))`,
			luaString(subject), luaString(pattern), luaString(template), start), "\n", " ")
		// We go first: the reference would not give up on a pattern that takes for ever.
		sets, _, err := mustCompile(t, "return { dns.txt_record(qname, (function() "+chunk+" end)()) }").runWithin(t.Context(), question("t.", wire.TypeTXT), steady)
		if err != nil && strings.Contains(err.Error(), " limit") {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		var got []byte
		for rest := sets[0].Data[0]; len(rest) > 0; rest = rest[1+int(rest[0]):] {
			got = append(got, rest[1:][:rest[0]]...)
		}
		if want, err := inLua(chunk); err != nil || string(got) != want {
			t.Errorf("\n got %q\nwant %q, %v", got, want, err)
		}
	})
}
