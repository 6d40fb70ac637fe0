package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/shortstop-dns/shortstop/testenv"
)

// wantDiagnosis runs doctor, and expects for each "level check: words" a finding
// of that level and check with those words. Only the failures named may occur.
func (a fixture) wantDiagnosis(t *testing.T, wanted ...string) {
	t.Helper()
	out, failed := a.CLI("doctor", "--json")
	var report struct {
		OK       bool
		Findings []struct{ Check, Level, Detail, Cure string }
	}
	if err := json.Unmarshal([]byte(out), &report); err != nil {
		t.Fatalf("%v, %v\n%s", err, failed, out)
	}
	found := map[string]string{}
	for _, f := range report.Findings {
		if found[f.Level+" "+f.Check] += f.Detail + f.Cure; (f.Level == "ok") != (f.Cure == "") {
			t.Errorf("want a cure for all that is not ok: %+v", f)
		}
	}
	for _, want := range wanted {
		if kind, words, _ := strings.Cut(want, ": "); !strings.Contains(found[kind], words) {
			t.Errorf("no finding %q in\n%s", want, out)
		}
	}
	healthy := !slices.ContainsFunc(wanted, func(want string) bool { return strings.HasPrefix(want, "fail") })
	if report.OK != healthy || (failed == nil) != healthy {
		t.Errorf("want healthy: %v, got %v\n%s", healthy, failed, out)
	}
}

func TestDoctorWithAndWithoutADaemon(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), testenv.Config{"rate_limit": testenv.Config{"queries_per_second": 0.01, "burst": 2}})
	a.wantDiagnosis(t, "ok kernel: Linux", "ok rights: capabilities", "ok bpffs: "+a.PinDir, "ok device: edge0 (veth, MTU 1500) is free",
		"ok port: 10.53.0.1:53 is free", "ok roots: answer", "ok dnssec: secure", "ok state folder: free")
	if _, err := os.Stat(a.StateDir); err == nil {
		t.Error("doctor has made the state folder")
	}
	a.wantNoProgram(t)

	a.start(t).want(t, hotQuestion(0), hotAnswer)
	a.want(t, hotQuestion(0), hotAnswer)
	a.wantSilence(t, hotQuestion(0))
	a.wantDiagnosis(t, "ok port: the daemon listens", "ok device: generic mode", "warn rate limit: 10.53.0.10/32", "warn rate limit: rate_limit.exempt")
	testenv.Check(t, a.Stop(syscall.SIGTERM))
	a.wantDiagnosis(t, "ok device: another shortstop")
}

func TestDoctorWithoutRoot(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	cmd := a.Command("doctor")
	testenv.Check(t, a.RunAs(cmd, 4711))
	doctor, err := a.Edge.Start(cmd)
	testenv.Check(t, err)
	if doctor.Wait() == nil {
		t.Error("it finds nothing wrong")
	}
	wantWords(t, doctor.Log(), "lacks CAP_BPF", "CAP_NET_BIND_SERVICE", "can't be written", "cure: ", "the root servers")
}

func TestDoctorNamesWhatKeepsTheDaemonFromWorking(t *testing.T) {
	a := newFixture(t, testenv.Config{
		"listen": []string{"0.0.0.0:53"}, "timeout": 1, "user": "no-such-user",
		"xdp":           testenv.Config{"mode": "native", "interfaces": []string{"nosuch0", testenv.EdgeDevice}},
		"forward_zones": testenv.Config{"corp.": testenv.Config{"servers": []string{"10.54.0.99"}}},
	})
	testenv.Check(t, a.DisconnectUplink())
	stub, err := a.Edge.ListenUDP(netip.MustParseAddrPort("127.0.0.53:53"))
	testenv.Check(t, err)
	defer stub.Close()
	a.wantDiagnosis(t, fmt.Sprintf("fail port: (pid %d) holds 127.0.0.53:53", os.Getpid()), "ok wildcard: whichever address", "fail device: nosuch0",
		"warn driver: gro on", "fail roots: none of the", "fail upstream: 10.54.0.99", "fail privileges: no-such-user")
	a.file(t, "config.json", `{"prot": 53}`)
	a.wantDiagnosis(t, "fail config: prot")
}

func TestForeignProgramIsNamedAndKept(t *testing.T) {
	const xdpPass = 2
	a := newFixture(t, testenv.XDP("auto"))
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "firewall", Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()}})
	testenv.Check(t, err)
	defer program.Close()
	device, err := a.Edge.Netlink.LinkByName(testenv.EdgeDevice)
	testenv.Check(t, err)
	foreign, err := testenv.On(a.Edge, func() (link.Link, error) {
		return link.AttachXDP(link.XDPOptions{Program: program, Interface: device.Attrs().Index, Flags: link.XDPGenericMode})
	})
	testenv.Check(t, err)
	defer foreign.Close()
	a.wantDiagnosis(t, `warn device: "firewall"`)
	a.start(t).want(t, hotQuestion(0), hotAnswer)
	a.wantDiagnosis(t, `warn device: "firewall"`)
	testenv.Check(t, a.Stop(syscall.SIGINT))
	a.wantDiagnosis(t, `warn device: "firewall"`)
}

func TestRefusedNativeModeFallsBackAndAnswers(t *testing.T) {
	a := newFixture(t)
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0", TxQLen: -1}}
	testenv.Check(t, a.Edge.Netlink.LinkAdd(bridge))
	for host, name := range map[*testenv.Host]string{a.Edge: testenv.EdgeDevice, a.Client: testenv.ClientDevice} {
		device, err := host.Netlink.LinkByName(name)
		testenv.Check(t, err)
		testenv.Check(t, host.Netlink.LinkSetMTU(device, 9001))
	}
	a.start(t, testenv.Config{"xdp": testenv.Config{"interfaces": []string{"br0", testenv.EdgeDevice}}})
	a.wantDiagnosis(t, "warn mtu: ip link set edge0 mtu 3498", "warn driver: br0 is a bridge", "warn device: br0 (bridge, MTU 1500) runs the program in generic mode")
	a.wantFromKernel(t, hotQuestion(0), hotAnswer)
	a.do(t, "detach", "--all")
	a.want(t, hotQuestion(1), hotAnswer)
}

func TestFrameThatCannotGrowIsAnsweredAndShown(t *testing.T) {
	text := fmt.Sprintf(`long.lan. TXT "%s" "%[1]s" "%[1]s" "%[1]s"`, strings.Repeat("x", 250))
	a := newFixture(t, testenv.XDP("native"), testenv.Config{"local_records": []string{text}}).start(t)
	for range 3 {
		if reply, err := a.try("long.lan. TXT"); err != nil || len(reply.Answer) != 1 {
			t.Fatalf("got %v, %v", reply, err)
		}
	}
	if xdp := a.status(t).XDP; xdp.Hits == 0 { // else this kernel's veth has the room
		a.wantDiagnosis(t, "warn counters: no_room")
	}
}
