package forward

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func TestReadResolvConf(t *testing.T) {
	for content, want := range map[string]string{
		"": "[] {[] 1}",
		"# made by DHCP\nnameserver 192.0.2.1 ; near\nnameserver\tfe80::1%eth0\nnameserver 192.0.2.1": "[192.0.2.1:53 [fe80::1%eth0]:53] {[] 1}",
		"\ufeffnameserver [2001:db8::1]:5353\r\nsearch A.example b.example.\r\n":                      "[[2001:db8::1]:5353] {[a.example. b.example.] 1}",
		"search a.example\ndomain b.example\nsortlist 10.0.0.0\noptions edns0 ndots:5 rotate":         "[] {[b.example.] 5}",
		"domain b.example\nsearch .\noptions ndots:99":                                                "[] {[] 15}",
	} {
		servers, search, err := ReadResolvConf(writeFile(t, content))
		if got := fmt.Sprint(servers, search); err != nil || got != want {
			t.Errorf("%q gives %s, %v; want %s", content, got, err, want)
		}
	}
}

func TestEveryBadLineIsNamed(t *testing.T) {
	bad := []string{
		"nameserver", "nameserver dns.example", "nameserver 192.0.2.1:0", "namesever 192.0.2.1",
		"search a..example", "search a.example,b.example", "options ndots:-1", "options ndots=2",
	}
	path := writeFile(t, "nameserver 192.0.2.1\n"+strings.Join(bad, "\n"))
	_, _, err := ReadResolvConf(path)
	for i := range bad {
		wantText(t, err, fmt.Sprintf("%s:%d: ", path, i+2))
	}
	_, _, err = ReadResolvConf(path + ".missing")
	wantText(t, err, path+".missing")
}

func TestCandidates(t *testing.T) {
	tooLong := wire.MustName(strings.Repeat(strings.Repeat("x", 62)+".", 4))
	suffixes := []wire.Name{wire.MustName("a.example"), tooLong, wire.Root, wire.MustName("b.example"), wire.MustName("a.example")}
	for _, tc := range []struct {
		name  string
		ndots int
		want  string
	}{
		{"db", 1, "[db.a.example. db.b.example.]"},
		{"db.prod", 1, "[]"},
		{"db.prod", 2, "[db.prod.a.example. db.prod.b.example.]"},
		{"db", 0, "[]"},
		{".", 5, "[]"},
	} {
		if got := fmt.Sprint(Search{suffixes, tc.ndots}.Candidates(wire.MustName(tc.name))); got != tc.want {
			t.Errorf("%s with ndots %d gives %s, want %s", tc.name, tc.ndots, got, tc.want)
		}
	}
}

func TestPattern(t *testing.T) {
	names := []string{".", "corp.example.", "a.corp.example.", "b.a.corp.example.", "notcorp.example."}
	for text, want := range map[string][]string{
		"Corp.Example":    names[1:2],
		"*.corp.example.": names[2:4],
		"*":               names[1:],
		"*.":              names[1:],
		".":               names[:1],
	} {
		match, err := ParsePattern(text)
		testenv.Check(t, err)
		got := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !match(wire.MustName(name)) })
		if !slices.Equal(got, want) {
			t.Errorf("%s matches %v, want %v", text, got, want)
		}
	}
	for _, text := range []string{"", "a..b", "*corp.example", "a.*.example", "*.*.example"} {
		if _, err := ParsePattern(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
