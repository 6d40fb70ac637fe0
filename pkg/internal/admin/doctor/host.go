package doctor

import (
	"errors"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/bind"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
)

func (e *exam) ports() {
	for _, addr := range e.listening() {
		if e.Status != nil {
			e.ok("port", "the daemon listens on %s", addr)
		} else {
			e.port(addr)
		}
		if addr.Addr().IsUnspecified() {
			e.wildcard(addr)
		}
	}
	if e.Status == nil || !e.Config.ListenConfigured() {
		return
	}
	for _, addr := range e.Config.Listen {
		if !slices.ContainsFunc(e.Status.Listen, func(own netip.AddrPort) bool { return addr.Port() == 0 || listen.Covers(own, addr) }) {
			e.add("port", Warn, "restart it; if a supervisor passes its sockets, add the address there", "the daemon does not listen on %s, which the config names", addr)
		}
	}
}

func (e *exam) port(addr netip.AddrPort) {
	cure, err := bind.Check(addr)
	switch {
	case err == nil:
		e.ok("port", "%s is free", addr)
	case e.unseen():
		e.add("port", Warn, "run doctor as root", "%s: %v, which may be the daemon's doing", addr, err)
	case errors.Is(err, unix.EADDRINUSE) && strings.HasPrefix(cure, "systemd (pid 1)"):
		e.add("port", Warn, "none if shortstop.socket is its unit; `systemctl list-sockets` tells", "systemd holds %s for a service", addr)
	default:
		e.add("port", Fail, cure, "%s: %v", addr, err)
	}
}

func (e *exam) wildcard(addr netip.AddrPort) {
	for _, rule := range e.Config.Allow {
		if !rule.Deny && rule.Prefix.Bits() == 0 && rule.Prefix.Addr().Is4() == addr.Addr().Is4() {
			e.add("wildcard", Warn, "narrow allow, or listen on inside addresses only", "%s with allow %s is a resolver that is open to all", addr, rule.Prefix)
			return
		}
	}
	e.ok("wildcard", "%s replies from whichever address was asked, to the clients in allow", addr)
}

func (e *exam) stateFolder() {
	const check, leastFree = "state folder", 64 << 20
	dir := e.Config.StateDir
	existing := nearest(dir)
	var stat unix.Statfs_t
	err := unix.Statfs(existing, &stat)
	if err == nil && e.Status == nil && !e.unseen() { // a daemon that runs may be another user
		err = unix.Access(existing+"/.", unix.W_OK)
	}
	level := Fail
	if e.Config.StateDirIsDefault() { // the daemon goes on without it
		level = Warn
	}
	switch free := stat.Bavail * uint64(stat.Bsize); {
	case err != nil:
		e.add(check, level, "set state_dir to a folder that the daemon's user can write", "%s can't be written: %s: %v", dir, existing, err)
	case stat.Blocks > 0 && free < leastFree:
		e.add(check, Warn, "make room, or move state_dir", "%s has only %d MiB free", dir, free>>20)
	default:
		e.ok(check, "%s has %d MiB free", dir, free>>20)
	}
}

func (e *exam) identity() {
	if _, err := process.FindTarget(e.Config.User, e.Config.Group, e.Config.Chroot); err != nil {
		e.add("privileges", Fail, "create it, or correct the setting", "%v", err)
	}
}

// clock asks only whether the clock is kept. Signatures show whether it is right; see validation.
func (e *exam) clock() {
	if state, err := unix.Adjtimex(new(unix.Timex)); err == nil && state == unix.TIME_ERROR {
		e.add("clock", Warn, clockCure, "nothing keeps the clock in time, and DNSSEC fails once it is off by hours")
	} else if err == nil {
		e.ok("clock", "it is synchronised")
	}
}

const clockCure = "run an NTP client (`timedatectl set-ntp true`), and list its servers' names in time_servers"
