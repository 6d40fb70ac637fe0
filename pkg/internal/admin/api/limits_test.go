package api

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

func TestWrongTokensLockOutOnlyAShortToken(t *testing.T) {
	e := newTestEngine(t)
	for right, afterGuesses := range map[string]int{"fifteen-letters": http.StatusTooManyRequests, "sixteen--letters": http.StatusOK} {
		site := NewWebServer(e, nil, WebOptions{Token: func() string { return right }})
		synctest.Test(t, func(t *testing.T) {
			expect := func(from, path, token string, want int) {
				t.Helper()
				w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, path, nil)
				r.RemoteAddr = from
				r.Header.Set("Authorization", "Bearer "+token)
				if site.Handler.ServeHTTP(w, r); w.Code != want {
					t.Fatalf("%s with %q from %s: got %d, want %d", path, token, from, w.Code, want)
				}
			}
			const guarded, neighbour = "/api/v1/openapi.json", "[2001:db8::ffff]:2"
			for i := range maxAuthFailures {
				expect(fmt.Sprintf("[2001:db8::%d]:1", i), guarded, "wrong", http.StatusUnauthorized)
			}
			expect(neighbour, guarded, "wrong", http.StatusTooManyRequests)
			expect(neighbour, guarded, right, afterGuesses)
			expect(neighbour, "/healthz", "wrong", http.StatusOK)
			expect("[2001:db8:1::1]:2", guarded, right, http.StatusOK)
			time.Sleep(authPeriod)
			expect(neighbour, guarded, right, http.StatusOK)
		})
	}
}

func TestManyGuessersCountAsOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var throttle authThrottle
		for i := range maxAuthClients + maxAuthFailures + 1 {
			if wait := throttle.try(fmt.Sprintf("10.0.%d.%d:1", i>>8, i&255), true); (wait > 0) != (i == maxAuthClients+maxAuthFailures) {
				t.Fatalf("guess %d: must wait %v", i+1, wait)
			}
		}
	})
}

func TestOnlySoManyUploadsAtOnce(t *testing.T) {
	handler := NewServer(newTestEngine(t), nil).Handler
	upload := func(body io.Reader) int {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodPut, "/api/v1/zones/lan", body))
		return w.Code
	}
	var stalled []*io.PipeWriter
	var calls sync.WaitGroup
	for range maxUploads {
		r, w := io.Pipe()
		calls.Go(func() { upload(r) })
		fmt.Fprint(w, ";") // it returns once the handler reads
		stalled = append(stalled, w)
	}
	if got := upload(strings.NewReader("a TXT x")); got != http.StatusServiceUnavailable {
		t.Errorf("one too many: got %d", got)
	}
	for _, w := range stalled {
		w.Close()
	}
	calls.Wait()
	if got := upload(strings.NewReader("a TXT x")); got != http.StatusOK {
		t.Errorf("after the others: got %d", got)
	}
}

func TestALengthAboveTheLimitIsRefusedUnread(t *testing.T) {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPut, "/api/v1/backup", iotest.ErrReader(errors.New("it was read")))
	r.ContentLength = backupBody + 1
	if NewServer(newTestEngine(t), nil).Handler.ServeHTTP(w, r); w.Code != http.StatusRequestEntityTooLarge {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
}

func TestNoPartOfARequestIsPassedOver(t *testing.T) {
	site := newTestSite(t)
	visit(site, "PUT", "/api/v1/zones/lan", "a TXT one\na TXT two", bearer)
	for _, call := range [][4]string{
		{"DELETE", "/zones/lan/records?name=a&type=TXT&data=one;x", "", "read the parameters"},
		{"DELETE", "/zones/lan/records?name=a&typ=A", "", "is not a parameter"},
		{"DELETE", "/zones/lan/records?name=a&type=&type=A", "", "more than once"},
		{"GET", "/cache/entries?name=a&closest=yes", "", "neither true nor false"},
		{"POST", "/zones", `{"name": "a"} {"name": "b"}`, "more after"},
		{"POST", "/zones/lan/records", "{\"records\": [\"b TXT caf\xe9\"]}", "not valid UTF-8"},
		{"PUT", "/scripts/lan", "", "is empty"},
	} {
		if w := visit(site, call[0], "/api/v1"+call[1], call[2], bearer); w.Code != http.StatusBadRequest || !strings.Contains(w.Body.String(), call[3]) {
			t.Errorf("%q: got %d %s", call, w.Code, w.Body)
		}
	}
}
