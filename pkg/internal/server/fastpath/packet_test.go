package fastpath

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// loadWWW returns a rig that holds an address for www, and the query for it.
func loadWWW(tb testing.TB, edits ...func(*Options)) (rig, []byte, *wire.Answer) {
	tb.Helper()
	r, query, answer := load(tb, edits...), askA(www), addressOf(www, 1)
	r.offer(query, answer)
	return r, query, answer
}

func TestHitsAreAnswered(t *testing.T) {
	r, q, answer := loadWWW(t)
	cases := map[string]datagram{
		"IPv4":                    udp4(q),
		"IPv6":                    udp6(q),
		"one VLAN tag":            udp4(q).tagged(0x8100),
		"two VLAN tags":           udp6(q).tagged(0x88A8, 0x8100),
		"padding under the reply": udp4(q).padded(3),
		"padding past the reply":  udp4(q).padded(200),
		"letter case":             udp4(ask("\x03wWw\x07EXAMPLe\x00", wire.TypeA, wire.RD)),
		"AD asked for":            udp4(patched(q, 3, byte(wire.AD))),
		"EDNS":                    udp4(withEDNS(q, 4096, 0)),
		"EDNS size under 512":     udp4(withEDNS(q, 1, 0)),
		"cookie and padding":      udp6(withEDNS(q, 1232, 0, option(10, 8), option(65001, 0), option(12, 300))),
	}
	for name, d := range cases {
		t.Run(name, func(t *testing.T) { rig{Program: r.Program, tb: t}.wantReply(d, answer) })
	}
	if got := r.Stats(); got.Hits != uint64(len(cases)) || got.Misses != 0 || got.Entries != 1 {
		t.Errorf("got %+v, want %d hits of one entry", got, len(cases))
	}
}

// withIPHeaderPatch returns an IPv4 frame with other header bytes, and the checksum that fits them.
func withIPHeaderPatch(frame []byte, at int, with ...byte) []byte {
	frame = patched(patched(frame, 14+at, with...), 24, 0, 0)
	return patched(frame, 24, words(int(checksum(frame[14:34])))...)
}

func TestOtherFramesPassUntouched(t *testing.T) {
	r, q, _ := loadWWW(t)
	v4, v6, edns := udp4(q).frame(), udp6(q).frame(), withEDNS(q, 1232, 0)
	carrying := func(message []byte) []byte { return udp4(message).frame() }
	for reason, frames := range map[string]map[string][]byte{
		"not_ours": {
			"transit DNS":         udp4(q).sentTo("192.0.2.54:53").frame(),
			"transit IPv6":        udp6(q).sentTo("[2001:db9::53]:53").frame(),
			"the port above":      udp4(q).sentTo("192.0.2.53:54").frame(),
			"the port below":      udp6(q).sentTo("[2001:db8::53]:52").frame(),
			"mapped server":       udp6(q).sentTo("[::ffff:192.0.2.53]:53").frame(),
			"mapped client":       udpFrom("::ffff:198.51.100.7", q).frame(),
			"ARP":                 patched(v4, 12, 8, 6),
			"broadcast frame":     patched(v4, 0, 255, 255, 255, 255, 255, 255),
			"multicast sender":    patched(v4, 6, 1),
			"three VLAN tags":     udp4(q).tagged(0x88A8, 0x8100, 0x8100).frame(),
			"TCP":                 withIPHeaderPatch(v4, 9, 6),
			"IP options":          withIPHeaderPatch(v4, 0, 0x46),
			"first fragment":      withIPHeaderPatch(v4, 6, 0x20, 0),
			"later fragment":      withIPHeaderPatch(v4, 6, 0, 1),
			"IP length too short": withIPHeaderPatch(v4, 2, 0, 19),
			"bad IP checksum":     patched(v4, 24, v4[24]+1),
			"extension header":    patched(v6, 20, 44),
			"wrong UDP length":    patched(v4, 38, 0, 9),
			"cut frame":           v4[:len(v4)-1],
		},
		"odd_source": {
			"multicast":        udpFrom("224.0.0.251", q).frame(),
			"IPv6 multicast":   udpFrom("ff02::1", q).frame(),
			"broadcast":        udpFrom("255.255.255.255", q).frame(),
			"subnet broadcast": udpFrom("192.0.2.255", q).frame(),
			"unspecified":      udpFrom("0.0.0.0", q).frame(),
			"port 0":           patched(v4, 34, 0, 0),
		},
		"not_plain": {
			"empty":                 carrying(nil),
			"a reply":               carrying(patched(q, 2, 0x81)),
			"NOTIFY":                carrying(patched(q, 2, 0x21)),
			"no RD":                 carrying(patched(q, 2, 0)),
			"two questions":         carrying(patched(q, 5, 2)),
			"an answer":             carrying(patched(q, 7, 1)),
			"an authority":          carrying(patched(q, 9, 1)),
			"class CH":              carrying(patched(q, -1, 3)),
			"cut question":          carrying(q[:len(q)-1]),
			"ends in the padding":   patched(udp4(q[:len(q)-1]).padded(1).frame(), -1, 1),
			"trailing byte":         carrying(append(slices.Clone(q), 0)),
			"missing OPT":           carrying(patched(q, 11, 1)),
			"two OPT records":       carrying(withEDNS(edns, 1232, 0)),
			"EDNS version 1":        carrying(patched(edns, -5, 1)),
			"TSIG":                  carrying(patched(edns, -9, 250)),
			"option runs over":      carrying(withEDNS(q, 1232, 0, words(10, 9, 0))),
			"half an option header": udp4(withEDNS(q, 1232, 0, words(10))).padded(8).frame(),
			"endless name":          carrying(ask(strings.Repeat("a", 300), wire.TypeA, wire.RD)),
		},
		"absent": {
			"other name":          carrying(askA("wwx.example.")),
			"longer name":         carrying(askA("www.example.a.")),
			"other type":          carrying(patched(q, -3, 28)),
			"DO":                  carrying(withEDNS(q, 1232, ednsDO)),
			"CD":                  carrying(patched(q, 3, byte(wire.CD))),
			"length like a digit": carrying(patched(q, 12, 3|0x20)),
		},
	} {
		for name, frame := range frames {
			t.Run(name, func(t *testing.T) { rig{Program: r.Program, tb: t}.wantPassed(frame, reason) })
		}
	}
}

func TestOnlyLettersOfTheNameAreFolded(t *testing.T) {
	r := load(t)
	for c := 1; c < 256; c++ {
		stored, asked := []byte{1, byte(c | 0x20), 0}, []byte{1, byte(c &^ 0x20), 0}
		answer := addressOf(www, byte(c))
		r.Remove(nil)
		r.offer(ask(string(stored), wire.Type(c|0x20), wire.RD), answer)
		want := uint32(xdpPass)
		if 'a' <= stored[1] && stored[1] <= 'z' {
			want = xdpTX
		}
		if got := r.verdict(udp4(ask(string(asked), wire.Type(c|0x20), wire.RD))); got != want {
			t.Errorf("%q for %q: verdict %d, want %d", asked, stored, got, want)
		}
		r.wantPassed(udp4(ask(string(stored), wire.Type(c&^0x20), wire.RD)).frame(), "absent")
	}
}

func TestNamesOfEveryLength(t *testing.T) {
	r := load(t)
	for name := wire.Root; ; {
		for _, label := range []string{"a", "ab"} {
			if child, ok := name.Child(label); ok {
				query, answer := ask(child, wire.TypeA, wire.RD), addressOf(child.String(), 1)
				r.Remove(nil)
				r.offer(query, answer)
				r.wantReply(udp4(query), answer)
			}
		}
		var ok bool
		if name, ok = name.Child("x"); !ok {
			break
		}
	}
	empty := &wire.Answer{Expires: wire.Now() + 3600}
	r.offer(askA("."), empty)
	r.wantReply(udp4(askA(".")), empty)
}

func TestSizeLimits(t *testing.T) {
	q := askA(www)
	for name, tc := range map[string]struct {
		query   []byte
		ours    uint16
		largest int
		beyond  string
	}{
		"no EDNS":         {q, 1232, 512, "over_size"},
		"the client's":    {withEDNS(q, 700, 0), 1232, 700, "over_size"},
		"ours":            {withEDNS(q, 4096, 0), 900, 900, "over_size"},
		"never under 512": {withEDNS(q, 100, 0), 1232, 512, "over_size"},
		"the slot's":      {withEDNS(q, 4096, 0), 4096, 1232, "absent"},
	} {
		t.Run(name, func(t *testing.T) {
			r := load(t)
			testenv.Check(t, r.Configure(r.opts.Policy, tc.ours))
			answer := answerOfSize(tc.query, tc.largest, 1)
			r.offer(q, answer)
			r.wantReply(udp6(tc.query), answer)
			r.offer(q, answerOfSize(tc.query, tc.largest+1, 2))
			r.wantPassed(udp6(tc.query).frame(), tc.beyond)
		})
	}
}

func TestMTUIsFollowed(t *testing.T) {
	r, query := load(t), withEDNS(askA(www), 1232, 0)
	answer, lo := answerOfSize(query, 1232, 1), deviceNamed(t, "lo")
	r.offer(query, answer)
	t.Cleanup(func() { testenv.Check(t, netlink.LinkSetMTU(lo, lo.Attrs().MTU)) })
	testenv.Check(t, netlink.LinkSetMTU(lo, 20+8+1231))
	testenv.Eventually(t, "the reply is too long", func() bool { return r.verdict(udp4(query)) == xdpPass })
	r.wantPassed(udp4(query).frame(), "over_mtu")
	testenv.Check(t, netlink.LinkSetMTU(lo, 20+8+1232))
	testenv.Eventually(t, "the reply fits", func() bool { return r.verdict(udp4(query).tagged(0x8100)) == xdpTX })
}

func TestChecksumOfZeroIsSentAsOnes(t *testing.T) {
	r, query := load(t), askA(www)
	answer := addressOf(www, 1)
	answer.TTLOffsets = nil
	r.offer(query, answer)
	const checksumAt = 14 + 40 + 6
	_, out := r.run(udp6(patched(query, 0, 0, 0)).frame())
	cancelling := udp6(patched(query, 0, out[checksumAt:checksumAt+2]...))
	if _, out = r.run(cancelling.frame()); be.Uint16(out[checksumAt:]) != 0xFFFF {
		t.Errorf("got checksum %x, want ffff", out[checksumAt:checksumAt+2])
	}
}

func TestWildcardsFollowTheHostsAddresses(t *testing.T) {
	r, q, answer := loadWWW(t, func(o *Options) {
		o.Listen = []netip.AddrPort{netip.MustParseAddrPort("0.0.0.0:53"), netip.MustParseAddrPort("[::]:5353")}
	})
	r.wantReply(udp4(q), answer)
	r.wantReply(udp6(q).sentTo("[2001:db8::53]:5353"), answer)
	r.wantPassed(udp6(q).frame(), "not_ours")

	anycast := udp4(q).sentTo("203.0.113.53:53")
	r.wantPassed(anycast.frame(), "not_ours")
	addr := addAddress(t, "lo", "203.0.113.53/32")
	testenv.Eventually(t, "the new address is served", func() bool { return r.verdict(anycast) == xdpTX })
	testenv.Check(t, netlink.AddrDel(deviceNamed(t, "lo"), addr))
	testenv.Eventually(t, "the old address is in transit", func() bool { return r.verdict(anycast) == xdpPass })
}
