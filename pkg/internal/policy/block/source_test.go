package block

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

// A site serves a list on loopback, under a name that only Options.Resolve knows.
type site struct {
	opts    Options
	handler atomic.Pointer[http.HandlerFunc]
	changes atomic.Int32
}

func newSite(t *testing.T, handler http.HandlerFunc) *site {
	t.Helper()
	s := &site{}
	s.serve(handler)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { (*s.handler.Load())(w, r) }))
	t.Cleanup(server.Close)
	addr := netip.MustParseAddrPort(server.Listener.Addr().String())
	s.opts = Options{
		Lists: []Source{{Name: "site", URL: fmt.Sprintf("http://hush@lists.localhost:%d/ads", addr.Port())}},
		Dir:   t.TempDir(), Refresh: time.Hour, OnChange: func(*Blocker) { s.changes.Add(1) },
		Resolve: func(context.Context, string) ([]netip.Addr, error) { return []netip.Addr{addr.Addr()}, nil },
	}
	return s
}

func (s *site) serve(handler http.HandlerFunc) { s.handler.Store(&handler) }

func page(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, text) }
}

// refreshNow stands in for the timer.
func refreshNow(t *testing.T, b *Blocker) Status {
	t.Helper()
	b.client = newClient(b.opts.Resolve)
	b.refresh(t.Context(), b.lists[0])
	return b.Status()[0]
}

func TestABadDownloadLeavesTheListAndItsCopy(t *testing.T) {
	promise := func(length int, text string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", fmt.Sprint(length))
			fmt.Fprint(w, text)
		}
	}
	s := newSite(t, page("old.example"))
	b := mustOpen(t, s.opts, nil)
	good := refreshNow(t, b)
	for want, handler := range map[string]http.HandlerFunc{
		"it is empty":       page("# nothing\n"),
		"web page":          page("<html>\nnew.example\n"),
		"no line is a rule": page("Too many requests"),
		"404":               http.NotFound,
		"larger than":       promise(maxSize+1, "new.example\n"),
		"unexpected EOF":    promise(100, "new.example\n"),
		"redirects":         http.RedirectHandler("/ads", http.StatusFound).ServeHTTP,
	} {
		s.serve(handler)
		got := refreshNow(t, b)
		if !strings.Contains(got.Error, want) || strings.Contains(got.Error, "hush") || !got.Refreshed.Equal(good.Refreshed) || s.changes.Load() != 1 {
			t.Errorf("%s: got %+v after %d changes", want, got, s.changes.Load())
		}
		for _, b := range []*Blocker{b, mustOpen(t, s.opts, nil)} {
			if !judge(b, "old.example").Matched() || judge(b, "new.example").Matched() {
				t.Errorf("%s: the old list is gone", want)
			}
		}
	}
	if files, _ := os.ReadDir(s.opts.Dir); len(files) != 1 {
		t.Errorf("the folder holds %v", files)
	}
	s.serve(page("new.example"))
	if got := refreshNow(t, b); got.Error != "" || judge(b, "old.example").Matched() || !judge(mustOpen(t, s.opts, nil), "new.example").Matched() {
		t.Errorf("a good download: got %+v", got)
	}
}

func TestADownloadWithoutALengthIsBoundedToo(t *testing.T) {
	text := strings.Repeat("a.example\n", 1000)
	for limit, want := range map[int]error{len(text): nil, len(text) - 1: errTooLarge} {
		if _, err := readRules(&limitedReader{strings.NewReader(text), int64(limit)}, false); !errors.Is(err, want) {
			t.Errorf("limit %d: got %v, want %v", limit, err, want)
		}
	}
}

func TestOnlyOtherRulesAreAChange(t *testing.T) {
	s := newSite(t, page("# Monday\na.example"))
	b := mustOpen(t, s.opts, nil)
	refreshNow(t, b)
	var spared atomic.Int32
	s.serve(func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Set("ETag", `"2"`); r.Header.Get("If-None-Match") == `"2"` {
			spared.Add(1)
			w.WriteHeader(http.StatusNotModified)
			return
		}
		fmt.Fprint(w, "# Tuesday\na.example")
	})
	refreshNow(t, b)
	if got := refreshNow(t, b); got.Error != "" || got.Names != 1 || s.changes.Load() != 1 || spared.Load() != 1 {
		t.Errorf("got %+v after %d changes and %d replies without a body", got, s.changes.Load(), spared.Load())
	}
}

func TestEveryPartOfAZoneButItsSerialCounts(t *testing.T) {
	original, err := readRules(strings.NewReader(sampleZone), true)
	testenv.Check(t, err)
	for from, to := range map[string]string{"( 1 ;": "( 2 ;", "192.0.2.2": "192.0.2.3", "24.0.2": "23.0.2", "nx.example  ": "ny.example  ", "5m": "6m"} {
		edited, err := readRules(strings.NewReader(strings.Replace(sampleZone, from, to, 1)), true)
		testenv.Check(t, err)
		if same := edited.digest == original.digest; same != (from == "( 1 ;") {
			t.Errorf("%q for %q: same digest %v", to, from, same)
		}
	}
}

func TestAFailedDownloadIsRetriedAndAStuckOneIsStopped(t *testing.T) {
	var asked atomic.Int32
	s := newSite(t, func(w http.ResponseWriter, r *http.Request) {
		switch asked.Add(1) {
		case 1:
			http.Error(w, "busy", http.StatusServiceUnavailable)
		case 2:
			fmt.Fprint(w, "a.example")
		default:
			_, _ = io.Copy(io.Discard, r.Body)
			<-r.Context().Done()
		}
	})
	first := mustOpen(t, s.opts, nil)
	first.Start(t.Context())
	testenv.Eventually(t, "the list", func() bool { return s.changes.Load() == 1 })

	if due := mustOpen(t, s.opts, first).lists[0].due; time.Until(due) < s.opts.Refresh/2 {
		t.Errorf("a reload would download the list again at %v", due)
	}

	s.opts.Dir, s.opts.Refresh = filepath.Join(s.opts.Dir, "absent"), 0 // only reloads refresh it
	second := mustOpen(t, s.opts, first)
	second.Start(t.Context())
	testenv.Eventually(t, "the download of a reload", func() bool { return asked.Load() == 3 })
	second.Stop()
	if got := second.Status()[0]; got.Names != 1 || got.Error != "" {
		t.Errorf("got %+v, want the list of the first", got)
	}
}

func TestAListThatCannotBeSavedIsInForce(t *testing.T) {
	s := newSite(t, page("a.example"))
	s.opts.Dir = filepath.Join(s.opts.Dir, "absent")
	if got := refreshNow(t, mustOpen(t, s.opts, nil)); got.Names != 1 || got.Error != "" {
		t.Errorf("got %+v", got)
	}
}

func TestAFileIsReadAgainOnTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		list := sources(t, "list", "old.example")
		var changes atomic.Int32
		b := mustOpen(t, Options{Lists: list, Refresh: time.Hour, OnChange: func(*Blocker) { changes.Add(1) }}, nil)
		b.Start(t.Context())
		expect := func(after time.Duration, name string, wantChanges int32, failed bool) {
			t.Helper()
			time.Sleep(after)
			synctest.Wait()
			if s := b.Status()[0]; !judge(b, name).Matched() || changes.Load() != wantChanges || (s.Error != "") != failed {
				t.Errorf("%s: %v; %+v after %d changes", name, judge(b, name), s, changes.Load())
			}
		}
		expect(time.Hour, "old.example", 0, false)
		testenv.Check(t, os.Remove(list[0].Path))
		expect(time.Hour, "old.example", 0, true)
		testenv.Check(t, os.WriteFile(list[0].Path, []byte("new.example"), 0o600))
		expect(firstRetry, "new.example", 1, false)
	})
}
