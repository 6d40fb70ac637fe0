package process

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"testing"
	"time"
)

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
	if err != nil {
		t.Fatal(err)
	}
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
