package testenv

import (
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
)

// ProcField returns the rest of the first line of a file in /proc that starts with key.
func ProcField(path, key string) (string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	return field(path, string(text), key)
}

func field(source, text, key string) (string, error) {
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(line, key); ok {
			return strings.Trim(rest, ": \t\n"), nil
		}
	}
	return "", fmt.Errorf("%s has no %q", source, key)
}

// ResidentMiB returns the program's RSS.
func (p *Process) ResidentMiB() (float64, error) { return p.statusMiB("VmRSS:") }

// PeakMiB returns the highest RSS that the program has had.
func (p *Process) PeakMiB() (float64, error) { return p.statusMiB("VmHWM:") }

func (p *Process) statusMiB(key string) (float64, error) {
	line, err := ProcField(fmt.Sprintf("/proc/%d/status", p.Pid()), key)
	if err != nil {
		return 0, err
	}
	var kib float64
	_, err = fmt.Sscan(line, &kib)
	return kib / 1024, err
}

// UDPDrops returns how many datagrams the host's open sockets had no room for.
func (h *Host) UDPDrops() (drops int, err error) {
	for _, table := range []string{"udp", "udp6"} {
		text, err := On(h, func() ([]byte, error) { return os.ReadFile("/proc/thread-self/net/" + table) })
		if err != nil {
			return 0, err
		}
		_, sockets, _ := strings.Cut(string(text), "\n")
		for line := range strings.Lines(sockets) {
			columns := strings.Fields(line)
			n, err := strconv.Atoi(columns[len(columns)-1])
			if err != nil {
				return 0, fmt.Errorf("read the drops of a socket on %s: %w", h.Name, err)
			}
			drops += n
		}
	}
	return drops, nil
}

// Metrics returns the values of Prometheus series, each named with its labels
// as /metrics writes it. The configuration must set http.listen.
func (d *Daemon) Metrics(series ...string) ([]float64, error) {
	section, _ := d.config["http"].(Config)
	addr, err := netip.ParseAddrPort(fmt.Sprint(section["listen"]))
	if err != nil {
		return nil, fmt.Errorf("metrics need http.listen: %w", err)
	}
	_, text, err := d.edge.Get(addr, "/metrics", "")
	if err != nil {
		return nil, err
	}
	values := make([]float64, len(series))
	for i, name := range series {
		value, err := field("/metrics", text, name+" ")
		if err == nil {
			values[i], err = strconv.ParseFloat(value, 64)
		}
		if err != nil {
			return nil, err
		}
	}
	return values, nil
}

// A Usage is what a daemon holds at one moment.
type Usage struct{ Goroutines, Descriptors int }

// Usage reads the daemon's usage from [Daemon.Metrics]. That request is part of it.
func (d *Daemon) Usage() (Usage, error) {
	values, err := d.Metrics("go_goroutines", "process_open_fds")
	if err != nil {
		return Usage{}, err
	}
	return Usage{int(values[0]), int(values[1])}, nil
}

// AwaitUsage waits until the daemon holds no more than limit, and returns what it holds.
func (d *Daemon) AwaitUsage(limit Usage) (now Usage, err error) {
	timeout := Await("goroutines and descriptors to return", func() bool {
		now, err = d.Usage()
		return err != nil || now.Goroutines <= limit.Goroutines && now.Descriptors <= limit.Descriptors
	})
	if timeout != nil {
		return now, fmt.Errorf("%w to %v: they are at %v", timeout, limit, now)
	}
	return now, err
}
