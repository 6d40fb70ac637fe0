package block

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// sources writes the texts to files, and names them by a prefix and their number.
func sources(tb testing.TB, prefix string, texts ...string) (all []Source) {
	tb.Helper()
	for i, text := range texts {
		name := fmt.Sprint(prefix, i+1)
		all = append(all, Source{Name: name, Path: filepath.Join(tb.TempDir(), name)})
		testenv.Check(tb, os.WriteFile(all[i].Path, []byte(text), 0o600))
	}
	return all
}

func mustOpen(tb testing.TB, opts Options, previous *Blocker) *Blocker {
	tb.Helper()
	opts.Logger, opts.Response = slog.New(slog.DiscardHandler), max(opts.Response, NXDomain)
	b, err := Open(opts, previous)
	testenv.Check(tb, err)
	tb.Cleanup(b.Stop)
	return b
}

func judge(b *Blocker, name string) Verdict {
	return b.ForName(wire.NewQuestion(wire.MustName(name), wire.TypeA))
}

func rejectedLines(s Status) (lines []int) {
	for _, p := range s.Problems {
		lines = append(lines, p.Line)
	}
	return lines
}

func TestWhatALineBlocks(t *testing.T) {
	for line, tc := range map[string]struct{ blocked, spared string }{
		"0.0.0.0 a.example b.example #x c.example":  {"a.example b.example", "c.example www.a.example example"},
		"127.0.0.1\tA.Example.#x":                   {"a.example", ""},
		"::\u00a0a.example":                         {"a.example", ""},
		"0 a.example ; b.example":                   {"a.example", "b.example"},
		"  a_b.example  # why":                      {"a_b.example", "www.a_b.example"},
		"a.example#why not":                         {"a.example", ""},
		"BÜCHER.example":                            {"xn--bcher-kva.example", ""},
		"*.a.example":                               {"a.example x.y.a.example", "aa.example"},
		"||a.example^":                              {"a.example x.y.a.example", "aa.example example"},
		"||a.example^|":                             {"x.a.example", ""},
		"||*.a.example^":                            {"x.a.example", "a.example"},
		"|a.example^":                               {"a.example", "x.a.example"},
		"||zip^":                                    {"a.zip", "zip.example"},
		"\ufeff[Adblock Plus 2.0]\n! a.example\n#b": {"", "a.example"},
		"fe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n255.255.255.255 broadcasthost\n::1 ip6-localhost localhost.localdomain": {"", "localhost.localdomain"},
	} {
		b := mustOpen(t, Options{Lists: sources(t, "list", line)}, nil)
		if s := b.Status()[0]; s.Rejected > 0 {
			t.Errorf("%q: %v", line, s.Problems)
		}
		for _, name := range strings.Fields(tc.blocked + " " + tc.spared) {
			if got, want := judge(b, name).Action == NXDomain, slices.Contains(strings.Fields(tc.blocked), name); got != want {
				t.Errorf("%q blocks %s: %v, want %v", line, name, got, want)
			}
		}
	}
}

func TestABadLineIsReportedAndBlocksNothing(t *testing.T) {
	for _, line := range []string{
		"a.example##.banner", "a.example#@#.banner", "||a.example^$third-party", "||a.example/ads", "||a*.example^", "||ads.", "/a.example/",
		"https://a.example/", "404 Not Found", "Forbidden", "a..example", "192.0.2.1", "||192.0.2.1^", "0.0.0.0 a.example,", "caf\xe9.example",
		"||^", "@@", "*.", strings.Repeat("a", 64) + ".example", strings.Repeat("a.", 127) + "example", "a.example" + strings.Repeat(" ", 1<<17) + "x",
	} {
		b := mustOpen(t, Options{Lists: sources(t, "list", "first.example\r\n"+line+"\r\nlast.example")}, nil)
		s := b.Status()[0]
		if got := judge(b, "last.example").String(); s.Names != 2 || !slices.Equal(rejectedLines(s), []int{2}) || !strings.HasSuffix(got, "list1 line 3") {
			t.Errorf("%.40q: %d names, problems %v, the next line is %s", line, s.Names, s.Problems, got)
		}
	}
}

func TestExceptionsHoldAcrossLists(t *testing.T) {
	b := mustOpen(t, Options{
		Lists: sources(t, "list",
			"||a.example^\nx.ok.a.example\n||firm.ok.a.example^$important\n||a.example^",
			"@@||ok.a.example^\n@@|free.firm.ok.a.example^$important"),
		Allow: map[wire.Name]struct{}{wire.MustName("mine.firm.ok.a.example"): {}},
	}, nil)
	for name, want := range map[string]string{
		"www.a.example":            "blocked (NXDOMAIN) by list1 line 1",
		"x.ok.a.example":           "excepted by list2 line 1",
		"firm.ok.a.example":        "blocked (NXDOMAIN) by list1 line 3",
		"free.firm.ok.a.example":   "excepted by list2 line 2",
		"x.mine.firm.ok.a.example": "allowed by blocking.allow",
		".":                        "no rule",
	} {
		if got := judge(b, name).String(); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
	if got := b.Status()[0].Names; got != 3 {
		t.Errorf("got %d names, want 3 without the duplicate", got)
	}
}

func TestOpenReportsEveryFileThatIsNoList(t *testing.T) {
	lists := append(sources(t, "page", "\n <!DOCTYPE html>\na.example"), Source{Name: "absent", Path: "/absent"}, Source{Name: "folder", Path: t.TempDir()})
	_, err := Open(Options{Lists: lists}, nil)
	if !errors.Is(err, errHTML) || !errors.Is(err, os.ErrNotExist) || !strings.Contains(err.Error(), "folder: it is not a regular file") {
		t.Errorf("got %v", err)
	}
}

func nthName(n int) string { return fmt.Sprintf("ads%d.tracker%d.example", n, n%1000) }

var bulkFormats = map[string]string{"hosts": "0.0.0.0 %s", "filter": "||%s^", "rpz": "%s CNAME ."}

// bulkOptions writes a source of count lines, each the format filled with a name.
func bulkOptions(tb testing.TB, format string, count int) Options {
	tb.Helper()
	var text strings.Builder
	for n := range count {
		fmt.Fprintf(&text, bulkFormats[format]+"\n", nthName(n+1))
	}
	if format == "rpz" {
		return Options{Zones: sources(tb, "many", text.String())}
	}
	return Options{Lists: sources(tb, "many", text.String())}
}

// openAndWeigh returns all bytes that Open allocates, which bound its peak.
func openAndWeigh(tb testing.TB, opts Options) (*Blocker, uint64) {
	tb.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	opts.Logger, opts.Response = slog.New(slog.DiscardHandler), NXDomain
	b, err := Open(opts, nil)
	testenv.Check(tb, err)
	runtime.ReadMemStats(&after)
	return b, after.TotalAlloc - before.TotalAlloc
}

func TestManyNamesKeepTheirLinesInLittleMemory(t *testing.T) {
	const count, perMillion = 100_000, 60 << 20
	for format := range bulkFormats {
		b, allocated := openAndWeigh(t, bulkOptions(t, format, count))
		if allocated > perMillion*count/1_000_000 {
			t.Errorf("%s: %d bytes a name", format, allocated/count)
		}
		for n := 1; n <= count; n += 7 {
			if v, other := judge(b, nthName(n)), judge(b, nthName(count+n)); int(v.line) != n || other.Matched() {
				t.Fatalf("%s: name %d is %v, and one that is not listed is %v", format, n, v, other)
			}
		}
	}
}

func BenchmarkLoad(b *testing.B) {
	for _, millions := range []int{1, 10} {
		for format := range bulkFormats {
			b.Run(fmt.Sprintf("%dM/%s", millions, format), func(b *testing.B) {
				opts := bulkOptions(b, format, millions*1_000_000)
				for b.Loop() {
					_, allocated := openAndWeigh(b, opts)
					b.ReportMetric(float64(allocated)/(1<<20), "peak-MiB")
				}
			})
		}
	}
}
