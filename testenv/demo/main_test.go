package main

import (
	"os"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestDemoHoldsAndLeavesNothingBehind(t *testing.T) {
	need.Root(t)
	temp, err := os.MkdirTemp("", "demo") // t.TempDir is too long for a socket's path
	testenv.Check(t, err)
	defer os.RemoveAll(temp)
	t.Setenv("TMPDIR", temp)

	var out strings.Builder
	if err := run(t.Context(), &out); err != nil || !strings.Contains(out.String(), "Done.") {
		t.Fatalf("got %v after\n%s", err, &out)
	}
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}
