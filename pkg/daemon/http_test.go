package daemon

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestReadinessEndsAsTheStopBegins(t *testing.T) {
	cfg := testConfig(t)
	cfg.HTTP.Listen = netip.MustParseAddrPort("127.0.0.1:0")
	d := must(New(cfg, Options{}))
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- d.Run(ctx) }()
	testenv.Eventually(t, "readiness", func() bool { return d.readiness(ctx) == nil })
	stop()
	wantError(t, d.readiness(ctx), "stopping")
	if err := <-ended; err != nil {
		t.Error(err)
	}
}

func TestATokenIsMadeOnceAndKeptPrivate(t *testing.T) {
	cfg := testConfig(t)
	first, again, other := must(loadToken(cfg)), must(loadToken(cfg)), must(loadToken(testConfig(t)))
	if *first != *again || first.secret == other.secret || first.warnings() != nil {
		t.Errorf("got %v, then %v, and elsewhere %v", first, again, other)
	}
	if mode := must(os.Stat(first.file)).Mode(); mode != 0o600 {
		t.Errorf("its mode is %v", mode)
	}
	testenv.Check(t, errors.Join(os.Remove(first.file), os.Symlink(other.file, first.file)))
	_, err := loadToken(cfg)
	wantError(t, err, "not a plain file")
}

func TestTokenFiles(t *testing.T) {
	cfg := testConfig(t)
	cfg.HTTP.TokenFile = filepath.Join(t.TempDir(), "token")
	_, err := loadToken(cfg)
	wantError(t, err, "http.token_file")
	for text, want := range map[string]string{"abc": "abc", "\ufeff abc \r\n\r\n": "abc", "": "", " \n": "", "a\nb": "", "größe": ""} {
		testenv.Check(t, os.WriteFile(cfg.HTTP.TokenFile, []byte(text), 0o600))
		if got, err := loadToken(cfg); want == "" {
			wantError(t, err, "one word")
		} else if err != nil || got.secret != want || got.warnings() == nil {
			t.Errorf("%q: want %q and a warning, got %v, %v", text, want, got, err)
		}
	}
}
