package main

import (
	"encoding/binary"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/testenv"
)

func testRandom() *rand.Rand { return rand.New(rand.NewPCG(1, 0)) }

func TestNamesAreDistinctAndHalfHaveEDNS(t *testing.T) {
	seen, edns := map[string]bool{}, 0
	for _, q := range sequence(0, 5000, false) {
		var m dns.Msg
		testenv.Check(t, m.Unpack(q.pack()))
		if m.Question[0].Name != q.name() || !m.RecursionDesired || seen[q.name()] {
			t.Fatalf("question %d is a repeat, or is not for %s:\n%v", q.n, q.name(), &m)
		}
		seen[q.name()] = true
		edns += len(m.Extra)
	}
	if edns != 2500 {
		t.Errorf("%d of 5000 queries have EDNS", edns)
	}
}

func TestColdNamesAreNewAndCachedOnesAreShuffled(t *testing.T) {
	warm, measured := (&workload{cached: 100, fresh: 50, signed: 150, script: newNames}).questions(testRandom())
	if !slices.Equal(slices.Concat(warm, measured), sequence(0, 150, true)) {
		t.Errorf("got %v, then %v", warm, measured)
	}
	warm, measured = (&workload{cached: 100}).questions(testRandom())
	sorted := slices.SortedFunc(slices.Values(measured), func(a, b question) int { return int(a.n) - int(b.n) })
	if slices.Equal(warm, measured) || !slices.Equal(warm, sorted) {
		t.Errorf("%v is no shuffle of the cached names", measured)
	}
}

func TestZipfMix(t *testing.T) {
	const known, count = 1000, 200_000
	asked, fresh := map[uint32]float64{}, 0
	for _, q := range zipfMix(known, count, testRandom()) {
		if asked[q.n]++; q.n >= known {
			fresh++
			if asked[q.n] > 1 {
				t.Fatalf("the new name %d is asked again", q.n)
			}
		}
	}
	if fresh < count*48/1000 || fresh > count*52/1000 {
		t.Errorf("%d of %d names are new, want 5%%", fresh, count)
	}
	if ratio := asked[0] / asked[9]; ratio < 9 || ratio > 11 {
		t.Errorf("the first name is asked %.1f times as often as the tenth", ratio)
	}
}

func TestFramesFitAndHaveTheirChecksums(t *testing.T) {
	if sum := checksum([]byte{0x00, 0x01, 0xf2, 0x03}, []byte{0xf4, 0xf5, 0xf6, 0xf7}); sum != ^uint16(0xddf2) {
		t.Fatalf("the example of RFC 1071 gives %#x", sum)
	}
	for _, family := range []struct {
		pool           pool
		addresses, udp int // offsets
	}{{pool4, 26, 34}, {pool6, 22, 54}} {
		f := framer{edgeMAC: make(net.HardwareAddr, 6), pool: family.pool, clients: manyClients, random: testRandom()}
		for _, q := range sequence(9_990_000, 1000, false) { // the longest numbers
			frame := f.frame(q)
			udp := frame[family.udp:]
			switch {
			case len(frame) > len(loadFrame{}.Bytes):
				t.Fatalf("the frame for %s has %d bytes", q.name(), len(frame))
			case int(binary.BigEndian.Uint16(udp[4:])) != len(udp) || !slices.Equal(udp[udpLen:], q.pack()):
				t.Fatalf("bad datagram %x", udp)
			case checksum(frame[family.addresses:family.udp], words(unix.IPPROTO_UDP, len(udp)), udp) != 0,
				family.pool == pool4 && checksum(frame[14:family.udp]) != 0:
				t.Fatalf("bad checksum in %x", frame)
			}
		}
	}
}

func TestOptionsChooseOnlyTargetsThatTakePart(t *testing.T) {
	for args, want := range map[string]string{
		"--workloads flood,hot,dot --targets pdns,xdp": "hot:xdp,pdns flood:xdp",
		"--workloads million":                          "million:xdp,userspace",
		"--workloads million --targets unbound,xdp":    "million:xdp,unbound",
	} {
		o, err := parseOptions(strings.Fields(args), io.Discard)
		testenv.Check(t, err)
		var selectWorkloads []string
		for _, w := range o.workloads {
			selectWorkloads = append(selectWorkloads, w.name+":"+strings.Join(w.targets, ","))
		}
		if got := strings.Join(selectWorkloads, " "); got != want {
			t.Errorf("%s: got %s, want %s", args, got, want)
		}
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for args, want := range map[string]string{
		"--targets bind":                   `no target is named "bind"; there are limit`,
		"--workloads hot,":                 `no workload is named ""`,
		"--workloads flood --targets pdns": "none of these targets",
		"--seconds NaN":                    "--seconds must",
		"--runs 0":                         "--runs must",
		"hot":                              `"hot" is no flag`,
	} {
		if _, err := parseOptions(strings.Fields(args), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}

func TestAMissingPeerIsNamedWithItsPackage(t *testing.T) {
	targets["absent"] = target{program: "no-such-resolver", debianPackage: "absent-package"}
	defer delete(targets, "absent")
	err := (&options{workloads: []workload{{targets: []string{"absent"}}}}).findPrograms()
	if err == nil || !strings.Contains(err.Error(), "hack/install-packages absent-package") {
		t.Errorf("got %v", err)
	}
}
