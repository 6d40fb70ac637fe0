package need

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// verdict records how a test would have ended.
type verdict struct {
	testing.TB
	got string
}

func (v *verdict) Skipf(format string, args ...any) { v.got += "skip: " + fmt.Sprintf(format, args...) }
func (v *verdict) Fatalf(format string, args ...any) {
	v.got += "fail: " + fmt.Sprintf(format, args...)
}

func TestProgram(t *testing.T) {
	for name, tc := range map[string]struct{ ci, program, want string }{
		"present":       {"true", "sh", ""},
		"missing":       {"", "absent-tool", "skip: needs absent-tool (Debian package tools)"},
		"missing in CI": {"true", "absent-tool", "fail: needs absent-tool (Debian package tools), and CI skips nothing"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("CI", tc.ci)
			t.Setenv("SKIP_LOG", "")
			v := &verdict{TB: t}
			Program(v, tc.program, "tools")
			if v.got != tc.want {
				t.Errorf("got %q, want %q", v.got, tc.want)
			}
		})
	}
}

func TestSkipsAreLogged(t *testing.T) {
	path := filepath.Join(t.TempDir(), "skips")
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("CI", "")
	t.Setenv("SKIP_LOG", path)
	Lack(&verdict{TB: t}, "a moon")
	if got, err := os.ReadFile(path); string(got) != "skipped for lack of a moon\n" {
		t.Errorf("got %q, %v", got, err)
	}
}
