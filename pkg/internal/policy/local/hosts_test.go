package local

import "testing"

func TestWildcardIsNoPTRTarget(t *testing.T) {
	const wildcard = "*.cdn.lan. 3600 A 192.0.2.5"
	const named = "; dist.lan. 3600 A 192.0.2.5; 5.2.0.192.in-addr.arpa. 3600 PTR dist.lan."
	for text, want := range map[string]string{
		"192.0.2.5 *.cdn.lan":                     wildcard,
		"192.0.2.5 *.cdn.lan dist.lan":            wildcard + named,
		"192.0.2.5 *.cdn.lan\n192.0.2.5 dist.lan": wildcard + named,
		"2001:db8::5 *":                           "*. 3600 AAAA 2001:db8::5",
	} {
		got, err := ParseHosts([]byte(text), "hosts")
		expectRecords(t, text, got, err, want)
	}
}
