package process

import (
	"errors"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Monotonic reads the clock of systemd and of BPF programs, which package time does not show.
func Monotonic() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // fails only for an unknown clock
	return time.Duration(now.Nano())
}

// WatchWallClock reports how far the wall clock has moved against the monotonic
// one: as soon as it is set or the host wakes from sleep, and else each second.
// It returns once stop is closed.
func WatchWallClock(stop <-chan struct{}, moved func(by time.Duration)) {
	set := make(chan struct{})
	defer notifyClockSet(set, stop).Close()
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for last := time.Now(); ; {
		select {
		case <-stop:
			return
		case <-set:
		case <-ticker.C:
		}
		now := time.Now()
		moved(now.Round(0).Sub(last.Round(0)) - now.Sub(last)) // Round(0) leaves the wall clock alone
		last = now
	}
}

// notifyClockSet reads a timer that never fires, but is cancelled each time the
// wall clock is set. Should there be none, a step shows within a second anyway.
func notifyClockSet(set chan<- struct{}, stop <-chan struct{}) *os.File {
	fd, _ := unix.TimerfdCreate(unix.CLOCK_REALTIME, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	never := &unix.ItimerSpec{Value: unix.NsecToTimespec(math.MaxInt64)}
	_ = unix.TimerfdSettime(fd, unix.TFD_TIMER_ABSTIME|unix.TFD_TIMER_CANCEL_ON_SET, never, nil)
	timer := os.NewFile(uintptr(fd), "clock") // nil, whose methods fail, without a descriptor
	go func() {
		for {
			if _, err := timer.Read(make([]byte, 8)); !errors.Is(err, unix.ECANCELED) {
				return
			}
			select {
			case set <- struct{}{}:
			case <-stop:
			}
		}
	}()
	return timer
}

// ListeningOn returns a test of whether a query to a server would reach one of our listen addresses.
func ListeningOn(listen []netip.AddrPort) func(server netip.AddrPort) bool {
	return func(server netip.AddrPort) bool {
		addr := server.Addr().Unmap().WithZone("")
		return slices.ContainsFunc(listen, func(own netip.AddrPort) bool {
			ours := own.Addr().Unmap().WithZone("")
			return own.Port() == server.Port() && ours.Is4() == addr.Is4() && (ours == addr || ours.IsUnspecified() && isHostAddr(addr))
		})
	}
}

func isHostAddr(addr netip.Addr) bool {
	if addr.IsLoopback() {
		return true
	}
	hostAddrs, _ := net.InterfaceAddrs() // a sandbox may hide the devices
	return slices.ContainsFunc(hostAddrs, func(a net.Addr) bool {
		subnet, ok := a.(*net.IPNet)
		return ok && subnet.IP.Equal(addr.AsSlice())
	})
}
