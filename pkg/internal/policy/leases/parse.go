// Package leases reads the lease files of DHCP servers, and decides which of
// the names that hosts have chosen for themselves may be served.
package leases

import (
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A Lease is an address that a host holds.
type Lease struct {
	Addr    netip.Addr
	Host    string    // as the host gave it, so not to be trusted; empty for none
	Owner   string    // the hardware address or DUID
	Expires time.Time // zero for never
}

func (l *Lease) current(now time.Time) bool { return l.Expires.IsZero() || now.Before(l.Expires) }

const (
	maxLeases   = 250_000
	maxProblems = 10
)

// A listing is the last word of a server on each address, in the order in which they first appear.
// A lease that was given up stays in it without a Host.
type listing struct {
	leases   []Lease
	at       map[netip.Addr]int
	problems []string
	cutShort bool // the text ends within a lease
}

func (l *listing) put(lease Lease) {
	lease.Host, lease.Owner = strings.Clone(lease.Host), strings.ToLower(strings.Clone(lease.Owner)) // lets go of the file's text
	if i, known := l.at[lease.Addr]; known {
		l.leases[i] = lease
	} else if len(l.leases) < maxLeases {
		if l.at == nil {
			l.at = map[netip.Addr]int{}
		}
		l.at[lease.Addr], l.leases = len(l.leases), append(l.leases, lease)
	} else {
		l.skip(0, fmt.Errorf("more than %d addresses", maxLeases))
	}
}

func (l *listing) skip(line int, err error) {
	if len(l.problems) >= maxProblems {
		return
	} else if line > 0 {
		err = fmt.Errorf("line %d: %w", line, err)
	}
	l.problems = append(l.problems, err.Error())
}

var (
	keaHeader = regexp.MustCompile(`(?m)^address,.*\bvalid_lifetime\b`)
	iscStart  = regexp.MustCompile(`(?m)^[ \t]*(lease\s+\S+\s*\{|authoring-byte-order |server-duid ")`)
)

// parse adds the leases of a text in any of the formats.
func (l *listing) parse(text string) {
	switch {
	case keaHeader.MatchString(text):
		l.parseLines(text, new(keaColumns).parse)
	case iscStart.MatchString(text):
		l.parseISC(text)
	default:
		l.parseLines(text, parseDnsmasq)
	}
}

// parseLines takes a function that returns a Lease without an address for a line that is about none.
func (l *listing) parseLines(text string, parse func(line string) (Lease, error)) {
	number := 0
	for whole := range strings.Lines(text) {
		number++
		line := strings.TrimSpace(whole)
		if line == "" || line[0] == '#' {
			continue
		}
		if lease, err := parse(line); err != nil {
			l.skip(number, err)
			l.cutShort = l.cutShort || !strings.HasSuffix(whole, "\n")
		} else if lease.Addr.IsValid() {
			l.put(lease)
		}
	}
}

func parseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if addr = addr.WithZone("").Unmap(); err != nil || addr.IsUnspecified() || addr.IsMulticast() {
		return netip.Addr{}, fmt.Errorf("%.80q is not the address of a host", text)
	}
	return addr, nil
}

func parseEpoch(text string) (time.Time, error) {
	seconds, err := strconv.ParseUint(text, 10, 40)
	if err != nil {
		return time.Time{}, fmt.Errorf("%.80q is not a time in seconds since 1970", text)
	}
	return time.Unix(int64(seconds), 0), nil
}
