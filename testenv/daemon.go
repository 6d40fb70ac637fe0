package testenv

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

// Nobody is the user and group of an unprivileged daemon.
const Nobody = 65534

// A Daemon is shortstop on the edge host. Its fields may be set before
// [Daemon.Start]. It is not safe to start or configure concurrently.
type Daemon struct {
	*Process // the latest run; nil before the first

	Dir           string // holds the files below, and is where the config's relative paths start
	ConfigFile    string
	StateDir      string
	ControlSocket string
	PinDir        string // on the edge's own bpffs: look at it through Host.Do

	Args         []string // more arguments for "run"
	Env          []string // more environment, for "run" only
	Unprivileged bool     // run as nobody, with no capabilities; the edge then lets anyone bind port 53

	// ReadyAt is where Start waits for TCP. Zero means the first of "listen".
	ReadyAt netip.AddrPort

	edge   *Host
	binary string
	config Config
}

// StartDaemon is [Network.NewDaemon] and [Daemon.Start].
func (n *Network) StartDaemon(configs ...Config) (*Daemon, error) {
	d, err := n.NewDaemon(configs...)
	if err != nil {
		return nil, err
	}
	return d, d.Start()
}

// NewDaemon writes a configuration and starts nothing. The configs are laid
// over one that listens on both edge addresses, resolves and trusts Tree, keeps
// its files in Dir, has a rate limit that no test reaches, and attaches to no device.
func (n *Network) NewDaemon(configs ...Config) (*Daemon, error) {
	binary, err := Binary()
	if err != nil {
		return nil, err
	}
	dir, err := publicTempDir(n.Dir, "daemon")
	if err != nil {
		return nil, err
	}
	d := &Daemon{
		Dir:           dir,
		ConfigFile:    filepath.Join(dir, "config.json"),
		StateDir:      filepath.Join(dir, "state"),
		ControlSocket: filepath.Join(dir, "control.sock"),
		PinDir:        filepath.Join(bpfRoot, filepath.Base(dir)),
		edge:          n.Edge,
		binary:        binary,
	}
	d.config = Config{
		"listen":         []netip.AddrPort{netip.AddrPortFrom(Edge4, dnsPort), netip.AddrPortFrom(Edge6, dnsPort)},
		"root_servers":   n.Tree.RootAddrs(),
		"trust_anchors":  n.Tree.TrustAnchors(),
		"state_dir":      d.StateDir,
		"control_socket": d.ControlSocket,
		"rate_limit":     Config{"queries_per_second": 1_000_000, "burst": 1_000_000},
		"xdp":            Config{"pin_dir": d.PinDir},
	}
	return d, d.Configure(configs...)
}

// Configure lays configs over the present configuration and rewrites the file.
// A running daemon reads it at its next reload or start.
func (d *Daemon) Configure(configs ...Config) error {
	d.config = d.config.With(configs...)
	text, err := json.MarshalIndent(d.config, "", "  ")
	if err != nil {
		return fmt.Errorf("write %s: %w", d.ConfigFile, err)
	}
	return d.WriteFile(filepath.Base(d.ConfigFile), string(text))
}

// WriteFile writes a file into Dir, where the config can name it as it is named here.
func (d *Daemon) WriteFile(name, text string) error {
	return os.WriteFile(filepath.Join(d.Dir, name), []byte(text), 0o644)
}

// Start runs the daemon and waits until it accepts TCP and serves its control
// socket. If it ends first, the error quotes its log.
func (d *Daemon) Start() error {
	addr, err := d.readyAddr()
	if err != nil {
		return err
	}
	cmd := d.Command(append([]string{"run"}, d.Args...)...)
	cmd.Dir, cmd.Env = d.Dir, append(os.Environ(), d.Env...)
	if d.Unprivileged {
		if err := errors.Join(d.RunAs(cmd, Nobody), os.Chown(d.Dir, Nobody, Nobody), d.edge.Sysctl("net.ipv4.ip_unprivileged_port_start", "0")); err != nil {
			return err
		}
	}
	if d.Process, err = d.edge.Start(cmd); err != nil {
		return err
	}
	if err := d.AwaitTCP(addr); err != nil {
		return err
	}
	return d.awaitControl()
}

// awaitControl waits for any reply on the control socket. The kernel accepts TCP
// as soon as the daemon has bound, but this is served only once XDP is attached.
func (d *Daemon) awaitControl() error {
	if d.config["control_socket"] != d.ControlSocket {
		return nil
	}
	return d.await("a reply on the control socket", func() bool {
		conn, err := net.Dial("unix", d.ControlSocket)
		if err != nil {
			return false
		}
		defer conn.Close()
		if conn.SetDeadline(time.Now().Add(WaitTimeout)) != nil {
			return false
		}
		fmt.Fprint(conn, "OPTIONS * HTTP/1.0\r\n\r\n")
		_, err = conn.Read(make([]byte, 1))
		return err == nil
	})
}

func (d *Daemon) readyAddr() (netip.AddrPort, error) {
	if d.ReadyAt.IsValid() {
		return d.ReadyAt, nil
	}
	// Through JSON, so that the list may be of any type that writes addresses.
	var listen []netip.AddrPort
	text, _ := json.Marshal(d.config["listen"])
	if json.Unmarshal(text, &listen) != nil || len(listen) == 0 {
		return netip.AddrPort{}, fmt.Errorf(`no address to wait for in "listen": %s (set Daemon.ReadyAt)`, text)
	}
	return listen[0], nil
}

// Command returns a shortstop command with this configuration, for [Host.Start].
func (d *Daemon) Command(args ...string) *exec.Cmd {
	return Command(d.binary, slices.Concat(args, []string{"--config", d.ConfigFile})...)
}

// RunAs gives cmd a user and group, and a copy of the binary, as they may not reach the original.
func (d *Daemon) RunAs(cmd *exec.Cmd, id uint32) error {
	cmd.Path = filepath.Join(d.Dir, "shortstop")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: id, Gid: id}}
	// Were the copy open in this process, a concurrent fork could make it "text file busy".
	_, err := d.edge.Run("install", d.binary, cmd.Path)
	return err
}

// Restart stops the daemon with a signal and starts it again. Unless the
// signal is SIGKILL, the daemon must exit with status 0.
func (d *Daemon) Restart(signal syscall.Signal) error {
	if err := d.Stop(signal); err != nil && signal != syscall.SIGKILL {
		return fmt.Errorf("stop shortstop: %w\n%s", err, d.Log())
	}
	return d.Start()
}

// CLI runs a shortstop command on the edge with this configuration, as [Host.Run] does.
func (d *Daemon) CLI(args ...string) (string, error) {
	return d.edge.Run(d.binary, slices.Concat(args, []string{"--config", d.ConfigFile})...)
}

// JSON runs a command with --json, and decodes its output into result.
func (d *Daemon) JSON(result any, args ...string) error {
	out, err := d.CLI(slices.Concat(args, []string{"--json"})...)
	if err != nil {
		return err
	}
	if err := json.Unmarshal([]byte(out), result); err != nil {
		return fmt.Errorf("decode the output of shortstop %v: %w\n%s", args, err, out)
	}
	return nil
}

// Status returns what the status command says.
func (d *Daemon) Status() (status control.Status, err error) {
	err = d.JSON(&status, "status")
	return status, err
}

// A Config is part of shortstop's configuration file. When one is laid over
// another, sections merge key by key, and a nil value removes its key.
type Config map[string]any

// XDP attaches to the edge's device in a mode: "auto", "native" or "generic".
func XDP(mode string) Config {
	return Config{"xdp": Config{"mode": mode, "interfaces": []string{EdgeDevice}}}
}

// With returns c with layers laid over it, in order.
func (c Config) With(layers ...Config) Config {
	merged := Config{}
	maps.Copy(merged, c)
	for _, layer := range layers {
		for key, value := range layer {
			if value == nil {
				delete(merged, key)
			} else if section := asSection(value); section != nil {
				merged[key] = asSection(merged[key]).With(section)
			} else {
				merged[key] = value
			}
		}
	}
	return merged
}

func asSection(value any) Config {
	if plain, ok := value.(map[string]any); ok {
		return plain
	}
	section, _ := value.(Config)
	return section
}
