package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

func tableOf(name string, results ...result) table {
	w := workloads[slices.IndexFunc(workloads, func(w workload) bool { return w.name == name })].withDefaults()
	return newTable(&w, results)
}

func sampleReport() *report {
	return &report{Command: "make bench", Machine: "A <&> B", Tables: []table{
		tableOf("hot", result{Target: "xdp", PerCore: 2e6}, result{Target: "unbound", PerCore: 8e4},
			result{Target: "kresd", PerCore: 1e5}, result{Target: "dnsdist", PerCore: 25e4}),
		tableOf("latency", result{Target: "xdp", MedianMicros: 12, P99Micros: 1400}),
	}}
}

func TestRatesCountOnlyBusyTime(t *testing.T) {
	if got, want := rates(1000, 2*time.Second, 1500*time.Millisecond), (result{PerCore: 2000, PerSecond: 500, Busy: 0.25}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestMedianAndPercentiles(t *testing.T) {
	if got := median([]result{{PerCore: 9}, {PerCore: 1}, {PerCore: 5}}); got.PerCore != 5 {
		t.Errorf("the median is %+v", got)
	}
	var times []time.Duration
	for i := range 200 {
		times = append(times, time.Duration(i+1)*time.Microsecond)
	}
	if p50, p99 := percentile(times, 50), percentile(times, 99); p50 != 100 || p99 != 198 {
		t.Errorf("got %v and %v", p50, p99)
	}
}

func TestRatiosAreToTheFastestResolverThatWasMeasured(t *testing.T) {
	r := sampleReport()
	testenv.Check(t, r.compare())
	if hot := r.table("hot"); hot.Baseline != "kresd" || hot.best("dnsdist").Ratio != 2.5 {
		t.Errorf("got %+v", hot)
	}
	if want := []ratio{{"hot", "xdp / fastest resolver", 20}}; !slices.Equal(r.Ratios, want) {
		t.Errorf("got %v, want %v", r.Ratios, want)
	}
}

func TestGrowthBeyondTheNamesFails(t *testing.T) {
	for want, large := range map[string]result{
		"":                {Target: "xdp", PerCore: 500, MemoryMiB: 90},
		"memory":          {Target: "xdp", PerCore: 500, MemoryMiB: 110},
		"time per answer": {Target: "xdp", PerCore: 90, MemoryMiB: 90},
	} {
		r := report{Tables: []table{tableOf("wide", result{Target: "xdp", PerCore: 1000, MemoryMiB: 10}), tableOf("million", large)}}
		if err := r.compare(); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestChartBarsAreToScale(t *testing.T) {
	var svg struct {
		Bars []struct {
			Class string  `xml:"class,attr"`
			Width float64 `xml:"width,attr"`
		} `xml:"g>rect"`
	}
	testenv.Check(t, xml.Unmarshal([]byte(sampleReport().chart()), &svg))
	if b := svg.Bars; len(b) != 4 || b[0].Width != longestBar || b[2].Width != longestBar/20.0 || b[0].Class != "ours" || b[2].Class != "peer" {
		t.Errorf("got %+v", b)
	}
}

func TestUpdateDocsRewritesOnlyTheFigures(t *testing.T) {
	original, err := os.ReadFile("../../" + docsPage)
	testenv.Check(t, err)
	path := filepath.Join(t.TempDir(), "page.md")
	testenv.Check(t, os.WriteFile(path, original, 0o600))
	for range 2 {
		testenv.Check(t, updateDocs(sampleReport(), path))
	}
	page, err := os.ReadFile(path)
	testenv.Check(t, err)
	for _, want := range []string{"| xdp | 2,000,000 | 20.0 |", "| xdp | 12 | 1,400 |", "(" + chartFile + ")"} {
		if n := strings.Count(strings.Join(strings.Fields(string(page)), " "), want); n != 1 {
			t.Errorf("%q appears %d times", want, n)
		}
	}
	before, rest, _ := strings.Cut(string(original), "<!-- figures")
	_, after, _ := strings.Cut(rest, "<!-- end of figures")
	if !strings.HasPrefix(string(page), before) || !strings.HasSuffix(string(page), after) {
		t.Errorf("the text around the figures has changed:\n%s", page)
	}
	testenv.Check(t, os.WriteFile(path, []byte("no markers"), 0o600))
	if updateDocs(sampleReport(), path) == nil {
		t.Error("a page with no markers is accepted")
	}
}
