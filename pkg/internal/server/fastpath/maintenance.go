package fastpath

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const maintenanceInterval = time.Second

// start gives the program its first view of the host and the clock, and keeps that current.
// It subscribes before it looks, so that no change falls between the two.
func (p *Program) start() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.watchHost(); err != nil {
		return fmt.Errorf("watch the host's addresses: %w", err)
	}
	if err := p.refreshHost(); err != nil {
		return err
	}
	p.kernel.setWallClock()
	p.kernel.renewLease(p.opts.Linger)
	p.workers.Go(func() { process.WatchWallClock(p.stopping, func(time.Duration) { p.kernel.setWallClock() }) })
	p.workers.Go(p.maintain)
	p.workers.Go(p.readEvents)
	return nil
}

// watchHost calls followHost at each netlink message. What it says does not
// matter, nor whether some was lost: it is only a cue to look again.
func (p *Program) watchHost() error {
	fd, err := openHostChanges()
	if err != nil {
		return err
	}
	p.hostChanges = os.NewFile(uintptr(fd), "changes")
	conn, err := p.hostChanges.SyscallConn()
	if err != nil {
		return err
	}
	p.workers.Go(func() {
		for conn.Read(drain) == nil {
			p.followHost()
		}
	})
	return nil
}

// drain reports whether there was anything to read.
func drain(fd uintptr) (news bool) {
	var discard [8]byte
	for {
		_, err := unix.Read(int(fd), discard[:])
		if errors.Is(err, unix.EAGAIN) {
			return news
		}
		if news = true; err != nil && !errors.Is(err, unix.ENOBUFS) {
			return true
		}
	}
}

func openHostChanges() (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return 0, err
	}
	groups := &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR}
	if err = unix.Bind(fd, groups); err != nil {
		unix.Close(fd)
	}
	return fd, err
}

func (p *Program) refreshHost() error {
	h, err := readHost()
	if err == nil {
		err = p.publish(h, p.opts.Policy, p.opts.EDNSSize)
	}
	if err == nil {
		p.host = h
	}
	return err
}

func (p *Program) followHost() {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.refreshHost()
	if failedBefore := p.hostIsStale.Swap(err != nil); err == nil {
		p.followDevices()
	} else if !failedBefore {
		p.log.Warn("the XDP program keeps its old view of the host's addresses for now", "error", err)
	}
}

func (p *Program) maintain() {
	interval := maintenanceInterval
	if p.opts.Linger > 0 {
		interval = min(max(p.opts.Linger/4, time.Millisecond), interval)
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for turn := 0; ; turn++ {
		select {
		case <-p.stopping:
			return
		case <-ticker.C:
		}
		p.kernel.renewLease(p.opts.Linger)
		p.store.sweep(turn, wire.Now())
		p.cleanBuckets()
		if p.hostIsStale.Load() {
			p.followHost()
		}
	}
}

func (p *Program) cleanBuckets() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.cleanedAt) >= p.opts.Policy.Limit.CleanupInterval {
		p.cleanedAt = time.Now()
		p.kernel.freeFullBuckets()
	}
}
