package process

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestGiveSparesWhatIsNotOurs(t *testing.T) {
	need.Root(t)
	dir := t.TempDir()
	at := func(name string) string { return filepath.Join(dir, name) }
	target, err := FindTarget("4711", "", "")
	err = errors.Join(err,
		os.WriteFile(at("own"), nil, 0o600), os.WriteFile(at("pointed at"), nil, 0o600), os.WriteFile(at("linked to"), nil, 0o600),
		os.Symlink(at("pointed at"), at("symlink")), os.Link(at("linked to"), at("hard link")),
		os.Mkdir(at("tmp"), 0o700), os.Chmod(at("tmp"), 0o777|os.ModeSticky))
	testenv.Check(t, err)
	for name, want := range map[string]uint32{"own": 4711, "symlink": 0, "hard link": 0, "tmp": 0} {
		var stat syscall.Stat_t
		if err := errors.Join(target.Give(at(name)), syscall.Stat(at(name), &stat)); err != nil || stat.Uid != want || stat.Gid != want {
			t.Errorf("%s belongs to %d:%d, %v", name, stat.Uid, stat.Gid, err)
		}
	}
}

func TestSocketsOfAnotherProcessAreLeftAlone(t *testing.T) {
	t.Setenv("LISTEN_FDS", "many")
	t.Setenv("LISTEN_PID", "0")
	if files, err := InheritedSockets(); files != nil || err != nil {
		t.Errorf("got %v, %v", files, err)
	}
	t.Setenv("LISTEN_PID", "")
	if _, err := InheritedSockets(); err == nil {
		t.Error("a word passes for a number")
	}
}

func TestWatchdogIsFedOnlyWhileTheCheckPasses(t *testing.T) {
	path := filepath.Join(t.TempDir(), "n")
	supervisor, err := net.ListenPacket("unixgram", path)
	testenv.Check(t, err)
	defer supervisor.Close()
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "4000")
	t.Setenv("WATCHDOG_PID", "")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	n, checks := NewNotifier(slog.New(slog.DiscardHandler)), 0
	n.Watch(ctx, func() error {
		if checks++; checks == 2 {
			return nil
		} else if checks > 4 {
			cancel()
		}
		return errors.New("stuck")
	})
	n.Stopping()
	for _, want := range []string{"STATUS=starting", "WATCHDOG=1", "STOPPING=1\nSTATUS=stopping"} {
		buf := make([]byte, 100)
		if size, _, err := supervisor.ReadFrom(buf); err != nil || string(buf[:size]) != want {
			t.Fatalf("got %q, %v; want %q", buf[:size], err, want)
		}
	}
}
