package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
)

const (
	socketMode    = 0o660
	maxSocketPath = len(syscall.RawSockaddrUnix{}.Path) - 1
)

var errSocketHeld = errors.New("another shortstop answers there (stop it, or give this one its own control_socket and state_dir)")

// openControlSocket returns nil if the default place is unusable: DNS matters more.
func openControlSocket(path string, log *slog.Logger) (net.Listener, error) {
	socket, err := listenUnix(path)
	switch {
	case err == nil:
		return socket, nil
	case path == config.Default().ControlSocket && !errors.Is(err, errSocketHeld):
		log.Warn("running without a control socket, so no command reaches this daemon; set control_socket to a path that can be written",
			"path", path, "cause", err)
		return nil, nil
	}
	return nil, fmt.Errorf("control socket %s: %w", path, err)
}

func listenUnix(path string) (net.Listener, error) {
	if len(path) > maxSocketPath {
		return nil, fmt.Errorf("the path has %d bytes, and a socket's may have %d (set control_socket to a shorter one)", len(path), maxSocketPath)
	}
	if _, err := safefile.Resolve(filepath.Dir(path)); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return nil, err
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	// The file takes its mode from the socket, so it is never open to others.
	listener := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), socketMode) }), err)
	}}
	socket, err := listener.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if err := safefile.ChmodSocket(path, socketMode); err != nil { // the umask may have taken the group's bits
		return nil, errors.Join(err, socket.Close())
	}
	return socket, nil
}

// removeStale removes a socket that nobody listens on, and nothing else.
func removeStale(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return errors.New("something that is no socket is there (move it, or change control_socket)")
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
		return errSocketHeld
	} else if !errors.Is(err, syscall.ECONNREFUSED) {
		return err
	}
	return os.Remove(path)
}
