package bind

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestHints(t *testing.T) {
	wanted, stub := netip.MustParseAddrPort("0.0.0.0:53"), netip.MustParseAddrPort("127.0.0.53:53")
	for want, got := range map[string]string{
		"systemd-resolve (pid 7) holds 127.0.0.53:53; listen on specific": portOwner{stub, 7, "systemd-resolve"}.hint(wanted),
		"DNSStubListener=no":            portOwner{addr: stub}.hint(wanted),
		"dnsmasq (pid 7) holds":         portOwner{stub, 7, "dnsmasq"}.hint(wanted),
		"sudo ss -tulpn 'sport = :53'":  portOwner{}.hint(wanted),
		"setcap cap_net_bind_service":   hintFor(wire.TCP, wanted, unix.EACCES),
		"listen on IPv4 addresses only": hintFor(wire.TCP, netip.MustParseAddrPort("[::]:53"), unix.EAFNOSUPPORT),
	} {
		if !strings.Contains(got, want) {
			t.Errorf("%q lacks %q", got, want)
		}
	}
}

func TestDistinct(t *testing.T) {
	addrs := func(list string) (parsed []netip.AddrPort) {
		for text := range strings.FieldsSeq(list) {
			parsed = append(parsed, netip.MustParseAddrPort(text))
		}
		return parsed
	}
	got := Distinct(addrs("127.0.0.1:53 0.0.0.0:53 [::1]:53 [::1]:53 127.0.0.1:54 [::ffff:127.0.0.1]:54"))
	if want := addrs("0.0.0.0:53 [::1]:53 127.0.0.1:54"); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
