package process

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	firstSocket = 3
	sendTimeout = time.Second
	// pingsPerPeriod lets the daemon miss two pings and live.
	pingsPerPeriod = 4
)

// InheritedSockets takes the sockets that were passed as sd_listen_fds(3) says. A
// supervisor that can't know our process ID in advance may leave LISTEN_PID out.
func InheritedSockets() (files []*os.File, err error) {
	text := os.Getenv("LISTEN_FDS")
	if text == "" || !meantForUs("LISTEN_PID") {
		return nil, nil
	}
	count, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return nil, fmt.Errorf("LISTEN_FDS=%q is not a number of sockets", text)
	}
	for fd := firstSocket; fd < firstSocket+int(count); fd++ {
		// Checked first, since a descriptor that was not passed may be the runtime's own.
		if _, err := unix.Getsockname(fd); err != nil {
			return nil, fmt.Errorf("LISTEN_FDS=%d, but descriptor %d is no socket: %w", count, fd, err)
		}
		files = append(files, os.NewFile(uintptr(fd), fmt.Sprint("descriptor ", fd)))
	}
	return files, os.Unsetenv("LISTEN_FDS")
}

func meantForUs(variable string) bool {
	pid := os.Getenv(variable)
	return pid == "" || pid == strconv.Itoa(os.Getpid())
}

// A Notifier tells the supervisor how the daemon is, as sd_notify(3) says. Without
// one it does nothing. It is safe for concurrent use.
type Notifier struct {
	address string // empty for no supervisor
	log     *slog.Logger

	mu   sync.Mutex
	conn net.Conn
}

// NewNotifier connects at once, since a chroot may hide the socket later.
func NewNotifier(log *slog.Logger) *Notifier {
	n := &Notifier{address: os.Getenv("NOTIFY_SOCKET"), log: log}
	n.send("STATUS=starting")
	return n
}

// Ready says that queries are answered, after the start or a reload.
func (n *Notifier) Ready(status string) {
	n.send("READY=1\nSTATUS=" + strings.ReplaceAll(status, "\n", " "))
}

// Reloading says that a reload has begun. Ready ends it.
func (n *Notifier) Reloading() {
	n.send(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d\nSTATUS=reloading", Monotonic().Microseconds()))
}

// Stopping says that the daemon is on its way out.
func (n *Notifier) Stopping() { n.send("STOPPING=1\nSTATUS=stopping") }

// Watch feeds the supervisor's watchdog until ctx ends, as long as check returns, and with nil.
func (n *Notifier) Watch(ctx context.Context, check func() error) {
	micros, err := strconv.ParseUint(os.Getenv("WATCHDOG_USEC"), 10, 48)
	if err != nil || micros == 0 || !meantForUs("WATCHDOG_PID") {
		return
	}
	ticker := time.NewTicker(time.Duration(micros) * time.Microsecond / pingsPerPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if err := check(); err != nil {
			n.log.Error("not feeding the watchdog", "cause", err)
		} else {
			n.send("WATCHDOG=1")
		}
	}
}

func (n *Notifier) send(message string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.address == "" || n.conn != nil && n.write(message) == nil {
		return
	}
	conn, err := net.Dial("unixgram", n.address) // the supervisor may have made its socket anew
	if err == nil {
		if n.conn != nil {
			n.conn.Close()
		}
		n.conn = conn
		err = n.write(message)
	}
	if err != nil {
		n.log.Warn("the supervisor does not hear us at NOTIFY_SOCKET", "cause", err)
	}
}

func (n *Notifier) write(message string) error {
	if err := n.conn.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return err
	}
	_, err := n.conn.Write([]byte(message))
	return err
}
