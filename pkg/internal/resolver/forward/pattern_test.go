package forward

import (
	"slices"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestPattern(t *testing.T) {
	names := []string{".", "corp.example.", "a.corp.example.", "b.a.corp.example.", "notcorp.example."}
	for text, want := range map[string][]string{
		"Corp.Example":    names[1:2],
		"*.corp.example.": names[2:4],
		"*":               names[1:],
		"*.":              names[1:],
		".":               names[:1],
	} {
		pattern, err := ParsePattern(text)
		if err != nil {
			t.Fatal(err)
		}
		got := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !pattern.Match(wire.MustName(name)) })
		if !slices.Equal(got, want) {
			t.Errorf("%s matches %v, want %v", text, got, want)
		}
		if again, _ := ParsePattern(pattern.String()); again != pattern {
			t.Errorf("%s is shown as %s", text, pattern)
		}
	}
	for _, text := range []string{"", "a..b", "*corp.example", "a.*.example", "*.*.example"} {
		if pattern, err := ParsePattern(text); err == nil {
			t.Errorf("%q was read as %s", text, pattern)
		}
	}
}
