package doctor

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/routes"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/fastpath"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func nic(d fastpath.Device, running control.Interface) func(*checker) {
	d.Name, d.Ethernet, d.Reachable = "eth0", true, true
	if d.MTU == 0 {
		d.MTU = 1500
	}
	return func(c *checker) { c.device(d, running) }
}

func TestFindingsHaveTheirCures(t *testing.T) {
	type device = fastpath.Device
	var idle control.Interface
	silent := routes.ServerProbe{Server: "192.0.2.1", Err: errors.New("timed out")}
	for name, tc := range map[string]struct {
		mode  string
		check func(*checker)
		level Level
		words string // in the hint
	}{
		"plain NIC":               {"auto", nic(device{Driver: "ixgbe"}, idle), OK, ""},
		"ENA with all queues":     {"auto", nic(device{Driver: "ena", Queues: 8, MaxQueues: 8}, idle), Warn, "ethtool -L eth0 combined 4"},
		"ENA with half":           {"auto", nic(device{Driver: "ena", Queues: 4, MaxQueues: 8}, idle), OK, ""},
		"ENA with jumbo frames":   {"auto", nic(device{Driver: "ena", MTU: 9001}, idle), Warn, "mtu 3498"},
		"jumbo frames in generic": {"generic", nic(device{Driver: "ena", MTU: 9001}, idle), OK, ""},
		"gve":                     {"auto", nic(device{Driver: "gve", Queues: 4, MaxQueues: 4}, idle), Warn, "rx 2 tx 2"},
		"virtio":                  {"auto", nic(device{Driver: "virtio_net"}, idle), Warn, "offloads"},
		"virtio that is native":   {"auto", nic(device{Driver: "virtio_net"}, control.Interface{Mode: "native", Pinned: true}), OK, ""},
		"unpinned":                {"auto", nic(device{}, control.Interface{Mode: "native"}), Warn, "xdp.pin_dir"},
		"native veth":             {"native", nic(device{Kind: "veth"}, idle), Warn, "gro on"},
		"bond":                    {"auto", nic(device{Kind: "bond"}, idle), Warn, "devices under it"},
		"native VLAN":             {"native", nic(device{Kind: "vlan"}, idle), Fail, "devices under it"},
		"stripped tags":           {"auto", nic(device{HidesVLAN: true}, idle), Warn, "rxvlan off"},
		"small MTU":               {"auto", nic(device{MTU: 1000}, idle), Warn, "edns_buffer_size to 952"},
		"frames that can't grow":  {"auto", func(c *checker) { c.counters(map[string]uint64{"no_room": 3}) }, Warn, "xdp.mode"},
		"mere misses":             {"auto", func(c *checker) { c.counters(map[string]uint64{"absent": 3}) }, OK, ""},
		"old kernel":              {"generic", func(c *checker) { c.kernel("5.15.0-91-generic") }, Fail, "upgrade"},
		"new kernel":              {"generic", func(c *checker) { c.kernel("6.12.3") }, OK, ""},
		"one upstream of two":     {"auto", func(c *checker) { c.probeResult(routes.GroupProbe{Servers: []routes.ServerProbe{silent, {}}}) }, Warn, "firewall"},
		"one root of two": {"auto", func(c *checker) {
			c.probeResult(routes.GroupProbe{Root: true, Servers: []routes.ServerProbe{silent, {}}})
		}, OK, ""},
		"wrong clock": {"auto", func(c *checker) {
			c.validation(&wire.Message{Cause: wire.Errorf(wire.EDESignatureNotYetValid, "too early")}, wire.Bogus)
		}, Fail, "NTP"},
		"open resolver": {"auto", func(c *checker) {
			c.Config.Allow = []config.AccessRule{{Prefix: netip.MustParsePrefix("0.0.0.0/0")}}
			c.wildcard(netip.MustParseAddrPort("0.0.0.0:53"))
		}, Warn, "narrow allow"},
	} {
		c := &checker{Input: Input{Config: config.Default()}}
		c.Config.XDP.Mode, c.Config.XDP.Interfaces = tc.mode, []string{"eth0"}
		tc.check(c)
		got := slices.DeleteFunc(c.findings, func(f Finding) bool { return f.Level == OK })
		if tc.level == OK && len(got) > 0 || tc.level != OK && (len(got) != 1 || got[0].Level != tc.level || !strings.Contains(got[0].Hint, tc.words)) {
			t.Errorf("%s: got %+v, want %s with %q", name, got, tc.level, tc.words)
		}
	}
}
