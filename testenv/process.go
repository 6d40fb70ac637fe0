package testenv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/testenv/need"
)

// A Process is a program that runs on a host until it is stopped, the host is
// closed or the process that started it dies.
type Process struct {
	Name string

	host   *Host
	cmd    *exec.Cmd
	log    *os.File
	exited chan struct{}
	err    error // valid once exited is closed
}

// Command is exec.Command that finds programs as [need.Find] does.
func Command(program string, args ...string) *exec.Cmd {
	if path, err := need.Find(program); err == nil {
		program = path
	}
	return exec.Command(program, args...)
}

// Run runs a program on the host and returns its standard output. The error
// wraps an *exec.ExitError, and quotes standard error.
func (h *Host) Run(program string, args ...string) (string, error) {
	var stdout bytes.Buffer
	cmd := Command(program, args...)
	cmd.Stdout = &stdout
	p, err := h.Start(cmd)
	if err != nil {
		return "", err
	}
	defer h.forget(p)
	if err = p.Wait(); err != nil {
		err = fmt.Errorf("%v: %w\n%s", cmd, err, p.Log())
	}
	return stdout.String(), err
}

// Start starts cmd on the host. Output that cmd sends nowhere else goes to [Process.Log].
func (h *Host) Start(cmd *exec.Cmd) (*Process, error) {
	p := &Process{Name: filepath.Base(cmd.Path), host: h, cmd: cmd, exited: make(chan struct{})}
	if err := p.captureOutput(); err != nil {
		return nil, err
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL

	started := make(chan struct{})
	go func() {
		defer close(p.exited)
		// Pdeathsig fires when the starting thread ends, so that thread waits too.
		p.err = h.Do(func() error {
			if err := inOrder(h.pinThread, cmd.Start); err != nil {
				return err
			}
			close(started)
			return cmd.Wait()
		})
	}()
	select {
	case <-started:
	case <-p.exited:
	}
	if cmd.Process == nil {
		p.log.Close()
		return nil, h.wrap("start "+p.Name, p.err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.processes = append(h.processes, p)
	return p, nil
}

// pinThread confines the calling thread, and so its children, to the host's CPUs.
func (h *Host) pinThread() error {
	if h.CPUs == nil {
		return nil
	}
	return unix.SchedSetaffinity(0, h.CPUs)
}

// captureOutput uses a file, since a pipe would make the program wait for its reader.
func (p *Process) captureOutput() (err error) {
	if p.log, err = os.CreateTemp("", "shortstop-log-"); err != nil {
		return err
	}
	for _, output := range []*io.Writer{&p.cmd.Stdout, &p.cmd.Stderr} {
		if *output == nil {
			*output = p.log
		}
	}
	return os.Remove(p.log.Name())
}

// Processes returns all that [Host.Start] has started, ended ones too.
func (h *Host) Processes() []*Process {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.processes)
}

func (h *Host) forget(p *Process) {
	p.log.Close()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.processes = slices.DeleteFunc(h.processes, func(other *Process) bool { return other == p })
}

// Pid returns the process ID.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Log returns what the program has written so far.
func (p *Process) Log() string {
	text, err := io.ReadAll(io.NewSectionReader(p.log, 0, math.MaxInt64))
	if err != nil {
		return fmt.Sprintf("(the log of %s is unreadable: %v)", p.Name, err)
	}
	return string(text)
}

// AwaitLog waits until the log contains text.
func (p *Process) AwaitLog(text string) error {
	return p.await(fmt.Sprintf("%q in the log", text), func() bool { return strings.Contains(p.Log(), text) })
}

// AwaitTCP waits until addr accepts a connection from the program's own host.
func (p *Process) AwaitTCP(addr netip.AddrPort) error {
	return p.await(fmt.Sprint("TCP at ", addr), func() bool {
		conn, err := p.host.Dial("tcp", addr)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
}

// await is [Await] that gives up when the program ends.
func (p *Process) await(what string, done func() bool) error {
	var ok bool
	err := Await(what, func() bool {
		exited := p.Exited()
		ok = done()
		return ok || exited
	})
	if ok {
		return nil
	}
	if err == nil {
		err = fmt.Errorf("ended (%v) before %s", p.cmd.ProcessState, what)
	}
	return fmt.Errorf("%s: %w\n%s", p.Name, err, p.Log())
}

// Exited reports whether the program has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Signal sends a signal.
func (p *Process) Signal(signal syscall.Signal) error { return p.cmd.Process.Signal(signal) }

// Freeze sends SIGSTOP and waits until every thread has stopped. Whatever
// answers after that is not this program.
func (p *Process) Freeze() error {
	if err := p.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	return p.await("all threads to stop", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", p.Pid()))
		return len(threads) > 0 && !slices.ContainsFunc(threads, func(path string) bool {
			status, _ := os.ReadFile(path)
			return !bytes.Contains(status, []byte("State:\tT"))
		})
	})
}

// Thaw undoes [Process.Freeze].
func (p *Process) Thaw() error { return p.Signal(syscall.SIGCONT) }

// LimitDescriptors keeps the program from opening a descriptor with a number of
// limit or more, so 0 allows none. Those that are open stay so.
func (p *Process) LimitDescriptors(limit uint64) (restore func() error, err error) {
	return p.limit(unix.RLIMIT_NOFILE, limit)
}

// LimitFileSize makes the program's writes past an offset fail, so 0 allows
// none. That holds for its log too.
func (p *Process) LimitFileSize(limit uint64) (restore func() error, err error) {
	return p.limit(unix.RLIMIT_FSIZE, limit)
}

func (p *Process) limit(resource int, limit uint64) (restore func() error, err error) {
	var old unix.Rlimit
	if err := unix.Prlimit(p.Pid(), resource, nil, &old); err != nil {
		return nil, fmt.Errorf("read the limits of %s: %w", p.Name, err)
	}
	set := func(soft uint64) error {
		err := unix.Prlimit(p.Pid(), resource, &unix.Rlimit{Cur: soft, Max: old.Max}, nil)
		return p.host.wrap("set a limit of "+p.Name, err)
	}
	return func() error { return set(old.Cur) }, set(limit)
}

// Wait returns how the program ended, as exec.Cmd.Wait does. After [WaitTimeout] it kills it.
func (p *Process) Wait() error {
	select {
	case <-p.exited:
		return p.err
	case <-time.After(WaitTimeout):
		p.Kill()
		return fmt.Errorf("killed %s after %v: %w", p.Name, WaitTimeout, context.DeadlineExceeded)
	}
}

// Stop sends a signal and returns how the program ended.
func (p *Process) Stop(signal syscall.Signal) error {
	for _, s := range []syscall.Signal{signal, syscall.SIGCONT} { // it may be frozen
		if err := p.Signal(s); err != nil && !errors.Is(err, os.ErrProcessDone) {
			return err
		}
	}
	return p.Wait()
}

// Kill ends the program at once, if it still runs.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails only if it has ended
	<-p.exited
}
