package local

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestLocalhost(t *testing.T) {
	reverse6 := "1" + strings.Repeat(".0", 31) + ".ip6.arpa."
	expect(t, Localhost, map[string]string{
		"localhost A":                "localhost. 3600 A 127.0.0.1",
		"app.localhost AAAA":         "app.localhost. 3600 AAAA ::1",
		"localhost MX":               "NOERROR localhost. 300",
		"1.0.0.127.in-addr.arpa PTR": "1.0.0.127.in-addr.arpa. 3600 PTR localhost.",
		reverse6 + " PTR":            reverse6 + " 3600 PTR localhost.",
		"1.1.0.127.in-addr.arpa PTR": "pass",
		"localhost.example A":        "pass",
		`x\009localhost A`:           "pass",
		"localhost A CH":             "pass",
	})
}

func TestSpecial(t *testing.T) {
	expect(t, Special, map[string]string{
		"x.invalid A":          "NXDOMAIN invalid. 300",
		"a.b.onion A":          "NXDOMAIN onion. 300",
		"local SOA":            "NXDOMAIN local. 300",
		"local DS":             "NXDOMAIN local. 300",
		"nas.home.arpa DS":     "NXDOMAIN home.arpa. 300",
		"10.in-addr.arpa NS":   "NXDOMAIN 10.in-addr.arpa. 300",
		"home.arpa DS":         "pass",
		"10.in-addr.arpa DS":   "pass",
		"192.0.2.1 A":          "192.0.2.1. 3600 A 192.0.2.1",
		"0.0.0.255 AAAA":       "NOERROR 0.0.0.255. 300",
		"192.0.2.256 A":        "pass",
		"192.0.2.01 A":         "pass",
		"192.0.2 A":            "pass",
		"192.0.2.1.example A":  "pass",
		"local.example.test A": "pass",
		"arpa NS":              "pass",
		". NS":                 "pass",
		"x.local A CH":         "pass",
	})
}

func TestPrivateReverseZones(t *testing.T) {
	for want, addrs := range map[bool]string{
		true: "0.1.2.3 10.9.8.7 100.64.0.0 100.127.255.255 127.0.1.1 169.254.1.1 172.16.0.0 172.31.255.255 192.0.2.1 " +
			"192.168.1.1 198.51.100.1 203.0.113.1 255.255.255.255 :: ::1 fd00::1 fe80::1 fe90::1 fea0::1 febf::1 2001:db8::1",
		false: "11.0.0.1 100.63.255.255 100.128.0.0 172.15.0.1 172.32.0.1 192.0.3.1 255.255.255.254 ::2 fc00::1 fec0::1 2001:db9::1",
	} {
		for addr := range strings.FieldsSeq(addrs) {
			if _, got := Special(wire.NewQuestion(reverseName(netip.MustParseAddr(addr)), wire.TypePTR), now); got != want {
				t.Errorf("%s: private = %v, want %v", addr, got, want)
			}
		}
	}
}
