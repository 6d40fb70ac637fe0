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

func (c *checker) ports() {
	for _, addr := range c.listening() {
		if c.Status != nil {
			c.ok("port", "the daemon listens on %s", addr)
		} else {
			c.port(addr)
		}
		if addr.Addr().IsUnspecified() {
			c.wildcard(addr)
		}
	}
	if c.Status == nil || !c.Config.ListenConfigured() {
		return
	}
	for _, addr := range c.Config.Listen {
		if !slices.ContainsFunc(c.Status.Listen, func(own netip.AddrPort) bool { return addr.Port() == 0 || listen.Covers(own, addr) }) {
			c.add("port", Warn, "restart it; if a supervisor passes its sockets, add the address there", "the daemon does not listen on %s, which the config names", addr)
		}
	}
}

func (c *checker) port(addr netip.AddrPort) {
	hint, err := bind.Check(addr)
	switch {
	case err == nil:
		c.ok("port", "%s is free", addr)
	case c.daemonUnreachable():
		c.add("port", Warn, "run doctor as root", "%s: %v, which may be the daemon's doing", addr, err)
	case errors.Is(err, unix.EADDRINUSE) && strings.HasPrefix(hint, "systemd (pid 1)"):
		c.add("port", Warn, "none if shortstop.socket is its unit; `systemctl list-sockets` tells", "systemd holds %s for a service", addr)
	default:
		c.add("port", Fail, hint, "%s: %v", addr, err)
	}
}

func (c *checker) wildcard(addr netip.AddrPort) {
	for _, rule := range c.Config.Allow {
		if !rule.Deny && rule.Prefix.Bits() == 0 && rule.Prefix.Addr().Is4() == addr.Addr().Is4() {
			c.add("wildcard", Warn, "narrow allow, or listen on inside addresses only", "%s with allow %s is a resolver that is open to all", addr, rule.Prefix)
			return
		}
	}
	c.ok("wildcard", "%s replies from whichever address was asked, to the clients in allow", addr)
}

func (c *checker) stateFolder() {
	const check, leastFree = "state folder", 64 << 20
	dir := c.Config.StateDir
	existing := nearest(dir)
	var stat unix.Statfs_t
	err := unix.Statfs(existing, &stat)
	if err == nil && c.Status == nil && !c.daemonUnreachable() { // a daemon that runs may be another user
		err = unix.Access(existing+"/.", unix.W_OK)
	}
	level := Fail
	if c.Config.StateDirIsDefault() { // the daemon goes on without it
		level = Warn
	}
	switch free := stat.Bavail * uint64(stat.Bsize); {
	case err != nil:
		c.add(check, level, "set state_dir to a folder that the daemon's user can write", "%s can't be written: %s: %v", dir, existing, err)
	case stat.Blocks > 0 && free < leastFree:
		c.add(check, Warn, "make room, or move state_dir", "%s has only %d MiB free", dir, free>>20)
	default:
		c.ok(check, "%s has %d MiB free", dir, free>>20)
	}
}

func (c *checker) privileges() {
	if _, err := process.FindTarget(c.Config.User, c.Config.Group, c.Config.Chroot); err != nil {
		c.add("privileges", Fail, "create it, or correct the setting", "%v", err)
	}
}

// clock asks only whether the clock is kept. Signatures show whether it is right; see validation.
func (c *checker) clock() {
	if state, err := unix.Adjtimex(new(unix.Timex)); err == nil && state == unix.TIME_ERROR {
		c.add("clock", Warn, clockHint, "nothing keeps the clock in time, and DNSSEC fails once it is off by hours")
	} else if err == nil {
		c.ok("clock", "it is synchronised")
	}
}

const clockHint = "run an NTP client (`timedatectl set-ntp true`), and list its servers' names in time_servers"
