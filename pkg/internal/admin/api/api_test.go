package api

import (
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/testenv"
)

func newTestEngine(t *testing.T) *engine.Engine {
	cfg := config.Default()
	cfg.StateDir, cfg.RootServers = t.TempDir(), []netip.AddrPort{upstreamtest.ClosedPort(t)}
	e, err := engine.New(cfg, engine.Options{Access: engine.Edit, Logger: slog.New(slog.DiscardHandler)})
	testenv.Check(t, err)
	t.Cleanup(func() { e.Close() })
	return e
}

func TestStatusCodes(t *testing.T) {
	handler := NewServer(newTestEngine(t), nil).Handler
	for _, call := range []struct {
		method, path, body string
		want               int
	}{
		{"POST", "/zones", `{"name": "a.example", "records": ["www A 192.0.2.1"]}`, http.StatusOK},
		{"POST", "/zones", `{"name": "a.example"}`, http.StatusConflict},
		{"POST", "/zones", `{"name": "b.example", "mising": "nodata"}`, http.StatusBadRequest},
		{"POST", "/zones", `{"name": "` + strings.Repeat("a", int(smallBody)), http.StatusRequestEntityTooLarge},
		{"POST", "/query", `{"name": `, http.StatusBadRequest},
		{"POST", "/cache/flush", ``, http.StatusBadRequest}, // no name must not mean all
		{"DELETE", "/zones/a.example/records", ``, http.StatusBadRequest},
		{"GET", "/zones/b.example", ``, http.StatusNotFound},
		{"GET", "/scripts/a.example", ``, http.StatusNotFound},
		{"DELETE", "/zones/a.example", ``, http.StatusNoContent},
		{"GET", "/status", ``, http.StatusServiceUnavailable},
	} {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(call.method, "/api/v1"+call.path, strings.NewReader(call.body)))
		var refusal control.Error
		_ = json.Unmarshal(w.Body.Bytes(), &refusal)
		if w.Code != call.want || w.Code >= http.StatusBadRequest && refusal.Message == "" {
			t.Errorf("%s %s: want %d, got %d %s", call.method, call.path, call.want, w.Code, w.Body)
		}
	}
}

func TestADownloadThatBreaksOffIsNoSuccess(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		writeResult(w, r, download(func(w io.Writer) error {
			_, _ = w.Write(make([]byte, 1<<16))
			return errors.New("the disk failed")
		}))
	}))
	defer server.Close()
	resp, err := server.Client().Get(server.URL)
	testenv.Check(t, err)
	defer resp.Body.Close()
	if _, err := io.ReadAll(resp.Body); err == nil {
		t.Error("the part read as a whole")
	}
}

func TestPrintable(t *testing.T) {
	for text, want := range map[string]string{
		`größe "a\.b"`:    `größe "a\.b"`,
		"\x1b[2J\r\n\x7f": `\027[2J\013\010\127`,
		"\x9b\u009b":      `\155\194\155`,
		"\u202eevil":      `\226\128\174evil`,
	} {
		if got := Printable(text); got != want {
			t.Errorf("%q: want %s, got %s", text, want, got)
		}
	}
}
