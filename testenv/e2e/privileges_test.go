package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

func (a fixture) wantEveryThread(t *testing.T, lines ...string) {
	t.Helper()
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", a.Pid()))
	if len(threads) < 2 {
		t.Fatalf("got the threads %q", threads)
	}
	for _, path := range threads {
		status, err := os.ReadFile(path)
		testenv.Check(t, err)
		wantWords(t, strings.Join(strings.Fields(string(status)), " "), lines...)
	}
}

func TestAllWorksAfterPrivilegesAreDropped(t *testing.T) {
	t.Parallel()
	for _, jailed := range []bool{false, true} {
		t.Run(fmt.Sprint("chroot=", jailed), func(t *testing.T) {
			a := newFixture(t, testenv.Config{"user": "4711", "group": "4712", "hosts_files": []string{"hosts"}, "xdp": testenv.Config{"mode": "generic"}})
			root := "/"
			if jailed {
				root, a.PinDir = a.Dir, filepath.Join(a.Dir, "pins")
				testenv.Check(t, a.Configure(testenv.Config{"chroot": root, "xdp": testenv.Config{"pin_dir": a.PinDir}}))
			}
			testenv.Check(t, a.Edge.Do(func() error { return os.Chmod("/sys/fs/bpf", 0o700) })) // as systemd mounts it
			a.file(t, "hosts", "10.0.0.1 printer.lan")
			a.start(t).wantEveryThread(t, "Uid: 4711 4711 4711 4711", "Gid: 4712 4712 4712 4712", "Groups: NS",
				"CapPrm: 0000000000000000", "CapEff: 0000000000000000", "NoNewPrivs: 1")
			if got, err := os.Readlink(fmt.Sprintf("/proc/%d/root", a.Pid())); got != root {
				t.Errorf("its root is %q, %v", got, err)
			}
			for _, path := range []string{a.StateDir, a.StateDir + "/data.db", a.StateDir + "/cache.db", a.ControlSocket} {
				if info, err := os.Stat(path); err != nil || info.Sys().(*syscall.Stat_t).Uid != 4711 {
					t.Errorf("%s was not handed over: %v", path, err)
				}
			}

			a.do(t, "attach", testenv.EdgeDevice)
			a.do(t, "detach", testenv.EdgeDevice)
			a.wantNoProgram(t)
			a.file(t, "hosts", "10.0.0.2 printer.lan")
			a.reload(t, testenv.XDP("generic"))
			a.wantFromKernel(t, "printer.lan. A", "NOERROR aa 10.0.0.2")
			a.do(t, "zone", "add", "corp.")
			a.do(t, "cache", "flush", "--all") // which replaces cache.db
			a.wantFromKernel(t, hotQuestion(0), hotAnswer)

			testenv.Check(t, a.DisconnectUplink())
			testenv.Check(t, a.Stop(syscall.SIGTERM))
			a.want(t, hotQuestion(0), hotAnswer)
			testenv.Check(t, a.start(t).AwaitLog("adopted the earlier"))
			testenv.Check(t, a.AwaitLog("cache loaded"))
			a.want(t, hotQuestion(0), hotAnswer, testenv.TCP)
			wantWords(t, a.do(t, "zone", "list"), "corp.")
			testenv.Check(t, a.Stop(syscall.SIGINT))
			a.wantPinnedMaps(t, 0)
		})
	}
}

func TestReloadOfAConfigOutsideTheChroot(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	testenv.Check(t, os.Mkdir(a.StateDir, 0o755))
	a.start(t, testenv.Config{"user": "4711", "chroot": a.StateDir})
	a.reload(t, testenv.Config{"local_records": []string{"printer.lan. A 10.0.0.1"}})
	a.wantFromKernel(t, "printer.lan. A", "NOERROR aa 10.0.0.1")
	testenv.Check(t, os.Remove(a.ConfigFile))
	testenv.Check(t, a.Configure())
	a.refuses(t, []string{"reload"}, "was replaced", "inside the chroot")
	a.do(t, "detach", "--all")
	a.wantNoProgram(t)
}

func TestUnknownIdentityStopsTheStart(t *testing.T) {
	a := newFixture(t)
	for _, key := range []string{"user", "group", "chroot"} {
		testenv.Check(t, a.Configure(testenv.Config{"user": nil, "group": nil, "chroot": nil}, testenv.Config{key: "no-such-thing"}))
		a.wantStartFailure(t, key+":", "no-such-thing", "create it")
	}
}

// passedSocket binds as a supervisor would: "udp" on a wildcard is dual-stack.
func (a fixture) passedSocket(t *testing.T, network, address string) *os.File {
	t.Helper()
	socket, err := testenv.On(a.Edge, func() (socket any, err error) {
		if strings.HasPrefix(network, "udp") {
			return net.ListenPacket(network, address)
		}
		return net.Listen(network, address)
	})
	testenv.Check(t, err)
	closable := socket.(interface {
		File() (*os.File, error)
		Close() error
	})
	defer closable.Close()
	file, err := closable.File()
	testenv.Check(t, err)
	t.Cleanup(func() { file.Close() })
	return file
}

func TestPassedSocketsAreServed(t *testing.T) {
	t.Parallel()
	both := []netip.Addr{testenv.Edge4, testenv.Edge6}
	for _, tc := range []struct {
		network, address string
		reached          []netip.Addr
	}{
		{"udp4", "0.0.0.0:53", both[:1]}, {"udp6", "[fd53::1]:53", both[1:]}, {"udp", "[::]:53", both}, {"tcp", "[::]:53", both},
	} {
		t.Run(tc.network, func(t *testing.T) {
			a := newFixture(t, testenv.XDP("generic"))
			cmd := a.runCommand("LISTEN_FDS=1")
			cmd.ExtraFiles = []*os.File{a.passedSocket(t, tc.network, tc.address)}
			// This query is what would have made a supervisor start the daemon.
			conn, err := a.Client.Dial(tc.network[:3], netip.AddrPortFrom(tc.reached[0], 53))
			testenv.Check(t, err)
			defer conn.Close()
			early := dns.Conn{Conn: conn}
			testenv.Check(t, early.WriteMsg(new(dns.Msg).SetQuestion("localhost.", dns.TypeA)))
			a.launch(t, cmd)
			testenv.Check(t, conn.SetDeadline(time.Now().Add(testenv.WaitTimeout)))
			_, err = early.ReadMsg()
			testenv.Check(t, err)

			for i, addr := range tc.reached {
				if tc.network == "tcp" {
					a.want(t, hotQuestion(i), hotAnswer, testenv.To(addr), testenv.TCP)
					a.wantSilence(t, hotQuestion(i), testenv.To(addr))
				} else {
					a.wantFromKernel(t, hotQuestion(i), hotAnswer, testenv.To(addr))
				}
			}
			if tc.network == "udp4" {
				a.wantSilence(t, hotQuestion(0), testenv.IPv6)
			}
		})
	}
}

func TestPassedFileThatIsNoSocketIsAnError(t *testing.T) {
	a := newFixture(t)
	cmd := a.runCommand("LISTEN_FDS=1")
	file, err := os.Open(a.ConfigFile)
	testenv.Check(t, err)
	defer file.Close()
	cmd.ExtraFiles = []*os.File{file}
	a.launch(t, cmd)
	wantWords(t, a.Log(), "LISTEN_FDS", "descriptor 3 is no socket")
}

func TestSupervisorIsNotifiedOfEveryPhase(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), testenv.Config{"user": "4711"})
	path := filepath.Join(a.Dir, "notify")
	supervisor, err := net.ListenPacket("unixgram", path)
	testenv.Check(t, err)
	defer supervisor.Close()
	messages := make(chan string, 1<<12)
	go func() {
		for buf := make([]byte, 1024); ; {
			n, _, err := supervisor.ReadFrom(buf)
			if err != nil {
				return
			}
			messages <- string(buf[:n])
		}
	}()
	await := func(prefix string, words ...string) {
		t.Helper()
		for deadline := time.After(testenv.WaitTimeout); ; {
			select {
			case <-deadline:
				t.Fatalf("no %s", prefix)
			case message := <-messages:
				if strings.HasPrefix(message, prefix) {
					wantWords(t, message, words...)
					return
				}
			}
		}
	}
	a.launch(t, a.runCommand("NOTIFY_SOCKET="+path, "WATCHDOG_USEC=400000"))
	await("READY=1", "STATUS=serving", "edge0 in generic mode")
	await("WATCHDOG=1")
	a.file(t, "config.json", "{")
	testenv.Check(t, a.Signal(syscall.SIGHUP))
	await("RELOADING=1", "MONOTONIC_USEC=")
	await("READY=1", "reload failed")
	testenv.Check(t, a.Stop(syscall.SIGTERM))
	await("STOPPING=1")
}

func TestStuckLogReaderDelaysNothing(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"), testenv.Config{"log_level": "debug", "query_log": testenv.Config{"enabled": true}})
	reader, writer, err := os.Pipe()
	testenv.Check(t, err)
	defer reader.Close()
	defer writer.Close()
	testenv.Check(t, writer.SetWriteDeadline(time.Now().Add(briefWait)))
	for err == nil { // until the pipe is full
		_, err = writer.WriteString("\n")
	}
	cmd := a.runCommand()
	cmd.Stderr = writer
	a.launch(t, cmd)
	a.want(t, hotQuestion(0), hotAnswer)
	a.reload(t)
	a.wantFromKernel(t, hotQuestion(1), hotAnswer)
	testenv.Check(t, a.Stop(syscall.SIGTERM))
}

// The daemon's user owns the state and pin folders, and root works in them too.
func TestRootFollowsNoSymlinkOfTheDaemonsUser(t *testing.T) {
	d := newFixture(t)
	victims := t.TempDir()
	victim := filepath.Join(victims, "precious")
	testenv.Check(t, os.WriteFile(victim, []byte("keep me"), 0o600))
	testenv.Check(t, d.Edge.Do(func() error {
		for link, target := range map[string]string{filepath.Join(d.StateDir, "cache.db"): victim, filepath.Join(d.PinDir, "programs"): victims} {
			if err := os.MkdirAll(filepath.Dir(link), 0o700); err != nil {
				return err
			} else if err := os.Symlink(target, link); err != nil {
				return err
			} else if err := os.Lchown(link, 65534, 65534); err != nil {
				return err
			}
		}
		return nil
	}))

	if _, err := d.CLI("cache", "flush", "--all"); err == nil {
		t.Error("root opened the cache through the link")
	}
	_, err := d.CLI("detach", "--all")
	if text, readErr := os.ReadFile(victim); string(text) != "keep me" {
		t.Errorf("the file holds %.20q (%v); detach said %v", text, readErr, err)
	}
}
