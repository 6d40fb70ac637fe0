package need

import (
	"fmt"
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
			v := &verdict{TB: t}
			Program(v, tc.program, "tools")
			if v.got != tc.want {
				t.Errorf("got %q, want %q", v.got, tc.want)
			}
		})
	}
}
