package daemon

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/api"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// maxTokenLen leaves room for the other headers of a request.
const maxTokenLen = 4096

// A token opens the API at http.listen.
type token struct{ secret, file string }

// loadToken reads http.token_file or, without that setting, the state folder's
// token, which it makes if there is none.
func loadToken(cfg *config.Config) (*token, error) {
	file := cfg.HTTP.TokenFile
	if file == "" {
		file = filepath.Join(cfg.StateDir, "http.token")
		if err := ensureToken(file); err != nil {
			return nil, fmt.Errorf("make a token for http.listen: %w (set http.token_file, or a state_dir that can be written)", err)
		}
	}
	if _, err := safefile.Resolve(file); err != nil {
		return nil, fmt.Errorf("http.token_file: %w", err)
	}
	text, err := textfile.Read(file, textfile.Small)
	if err != nil {
		return nil, fmt.Errorf("http.token_file: %w", err)
	}
	secret := strings.TrimSpace(string(text))
	if secret == "" || strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, fmt.Errorf("http.token_file: %s must hold one word of printable ASCII, such as `openssl rand -hex 16` prints", file)
	}
	if len(secret) > maxTokenLen {
		return nil, fmt.Errorf("http.token_file: the token in %s is longer than %d characters", file, maxTokenLen)
	}
	return &token{secret, file}, nil
}

func ensureToken(file string) error {
	// The folder may be the daemon's user's, who must not make root read another file.
	if info, err := os.Lstat(file); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file", file)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(file), 0o750); err != nil {
		return err
	}
	return safefile.WriteFile(file, 0o600, func(w io.Writer) error {
		_, err := fmt.Fprintln(w, rand.Text())
		return err
	})
}

func (t *token) warnings() []string {
	if len(t.secret) >= api.SafeTokenLen {
		return nil
	}
	return []string{fmt.Sprintf("http.token_file: the token in %s could be guessed; use at least %d random characters", t.file, api.SafeTokenLen)}
}
