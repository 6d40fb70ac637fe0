package script

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

const showFunction = `local function show(...)
	local t = {}
	for i = 1, select("#", ...) do t[i] = tostring((select(i, ...))) end
	return "[" .. table.concat(t, ", ") .. "]"
end
`

// evaluate returns the values of a chunk as text.
func evaluate(t *testing.T, chunk string) string {
	t.Helper()
	source := fmt.Sprintf("%s return { dns.txt_record(qname, show((function() %s end)())) }", showFunction, chunk)
	sets, _, err := mustCompile(t, source).runWithin(t.Context(), webA, steady)
	if err != nil {
		return err.Error()
	}
	return string(sets[0].Data[0][1:])
}

// evaluateInLua is evaluate by the reference interpreter.
func evaluateInLua(t *testing.T, chunks []string) []string {
	t.Helper()
	source := []string{showFunction}
	for _, chunk := range chunks {
		source = append(source, fmt.Sprintf("print(show((function() %s end)()));", chunk))
	}
	interpreter := exec.CommandContext(t.Context(), need.Program(t, "lua5.1", "lua5.1"), "-")
	interpreter.Stdin = strings.NewReader(strings.Join(source, "\n"))
	output, err := interpreter.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return strings.Split(string(output), "\n")
}

func compare(t *testing.T, chunks, want []string) {
	t.Helper()
	for i, chunk := range chunks {
		if got := evaluate(t, chunk); got != want[i] {
			t.Errorf("%s\n got %s\nwant %s", chunk, got, want[i])
		}
	}
}

func TestLua51(t *testing.T) {
	file, err := os.ReadFile("testdata/lua51.txt")
	testenv.Check(t, err)
	var chunks, want []string
	lines := strings.Split(string(file), "\n")
	for i, line := range lines {
		if result, ok := strings.CutPrefix(line, "  = "); ok {
			chunks, want = append(chunks, lines[i-1]), append(want, result)
		}
	}
	if len(chunks) == 0 {
		t.Fatal("the file has no cases")
	}
	t.Run("recorded", func(t *testing.T) { compare(t, chunks, want) })
	t.Run("live", func(t *testing.T) { compare(t, chunks, evaluateInLua(t, chunks)) })
}

func TestRandomPatternsMatchAsInLua51(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(most int, items string) (text string) {
		choices := strings.Fields(items)
		for range random.IntN(most + 1) {
			text += choices[random.IntN(len(choices))]
		}
		return text
	}
	var chunks []string
	for range 1000 {
		subject := pick(8, "a a b B 1 . ( ) - ] ^")
		pattern := pick(5, "a b . . %a %d %W %. [ab] [^a] [a-c1] []%-] [ ] % ( ) () (a*) (.) * * + - ? ^ $ %1 %b() %f[%w]")
		chunks = append(chunks, fmt.Sprintf(`local s, p = %q, %q
			local function try(...) local r = show(pcall(...)); return r:sub(2, 5) == "true" and r end
			local function all() local r = ""; for a, b in s:gmatch(p) do r = r .. show(a, b) end; return r end
			return try(string.find, s, p, %d), try(string.match, s, p), try(string.gsub, s, p, "<%%1>"), try(all)`,
			subject, pattern, random.IntN(7)-3))
	}
	compare(t, chunks, evaluateInLua(t, chunks))
}

func TestLargeConstructs(t *testing.T) {
	var hosts, branches strings.Builder
	for i := range 1500 {
		fmt.Fprintf(&hosts, "h%d = '10.0.%d.%d',\n", i, i/256, i%256)
	}
	for i := range 500 {
		fmt.Fprintf(&branches, " elseif n == %d then return 'is ' .. %d", i, i)
	}
	compare(t, []string{
		"local t = {" + hosts.String() + "}; t.late = t.h1499:upper(); return t.h0, t.late",
		"local n = 499; if not n then" + branches.String() + " end",
		"local t = {" + strings.Repeat("1, ", 50) + "unpack({2, 3})}; return #t, t[1], t[52]",
		"local s = 'x'; return #(s" + strings.Repeat(" .. s", 99) + ")",
		"local t = {}; for i = 1, 10000 do t[#t + 1] = i end; return #table.concat(t)",
	}, []string{"[10.0.0.0, 10.0.5.219]", "[is 499]", "[52, 1, 3]", "[100]", "[38894]"})
}
