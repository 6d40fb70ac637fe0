package forward

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// The default and the cap of resolv.conf(5).
const (
	DefaultNdots = 1
	maxNdots     = 15
)

const (
	maxListed   = 100 // servers, or suffixes
	maxBadLines = 10
)

// A Search completes short names.
type Search struct {
	Suffixes []wire.Name
	Ndots    int // a name with fewer dots is short
}

// Candidates returns the names to try for a short name, in order, and none for any other.
func (s Search) Candidates(name wire.Name) []wire.Name {
	if len(s.Suffixes) == 0 || name == wire.Root || name.Labels()-1 >= s.Ndots {
		return nil
	}
	var candidates []wire.Name
	for _, suffix := range s.Suffixes {
		if full, fits := name.Rebase(wire.Root, suffix); fits && suffix != wire.Root && !slices.Contains(candidates, full) {
			candidates = append(candidates, full)
		}
	}
	return candidates
}

// ReadResolvConf returns a file's servers, of which there may be none, and its
// search list. The error names the bad lines.
func ReadResolvConf(path string) ([]netip.AddrPort, Search, error) {
	text, err := textfile.Read(path, textfile.Small)
	if err != nil {
		return nil, Search{}, err
	}
	conf := resolvConf{search: Search{Ndots: DefaultNdots}}
	var errs []error
	for i, line := range strings.Split(string(text), "\n") {
		if comment := strings.IndexAny(line, "#;"); comment >= 0 {
			line = line[:comment]
		}
		if fields := strings.Fields(line); len(fields) > 0 {
			if err := conf.apply(fields[0], fields[1:]); err != nil {
				errs = append(errs, fmt.Errorf("%s:%d: %w", path, i+1, err))
			}
		}
		if len(errs) == maxBadLines {
			break
		}
	}
	if len(errs) > 0 {
		return nil, Search{}, errors.Join(errs...)
	}
	return conf.servers, conf.search, nil
}

type resolvConf struct {
	servers []netip.AddrPort
	search  Search
}

func (c *resolvConf) apply(keyword string, values []string) error {
	switch strings.ToLower(keyword) {
	case "nameserver":
		return c.addServers(values)
	case "search":
		return c.setSuffixes(values)
	case "domain":
		return c.setSuffixes(values[:min(len(values), 1)])
	case "options":
		return c.setOptions(values)
	case "sortlist", "lookup", "family":
		return nil // these concern only a stub resolver
	}
	return fmt.Errorf("%.80q is not nameserver, search, domain or options", keyword)
}

func (c *resolvConf) addServers(values []string) error {
	if len(values) == 0 {
		return errors.New("nameserver lacks its address")
	}
	for _, value := range values {
		server, err := netip.ParseAddrPort(value)
		if addr, bareErr := netip.ParseAddr(value); bareErr == nil {
			server, err = netip.AddrPortFrom(addr, 53), nil
		}
		if err != nil || server.Port() == 0 {
			return fmt.Errorf("nameserver %q is not an address such as 192.0.2.1, 2001:db8::1 or 192.0.2.1:5353", value)
		}
		if !slices.Contains(c.servers, server) {
			c.servers = append(c.servers, server)
		}
		if len(c.servers) > maxListed {
			return fmt.Errorf("more than %d servers", maxListed)
		}
	}
	return nil
}

// setSuffixes replaces the list: of several search and domain lines, the last counts.
func (c *resolvConf) setSuffixes(values []string) error {
	if len(values) > maxListed {
		return fmt.Errorf("more than %d suffixes", maxListed)
	}
	c.search.Suffixes = nil
	for _, value := range values {
		if strings.Contains(value, ",") {
			return fmt.Errorf("%q has a comma; separate suffixes with spaces", value)
		}
		suffix, err := wire.ParseName(value)
		if err != nil {
			return err
		}
		if suffix != wire.Root {
			c.search.Suffixes = append(c.search.Suffixes, suffix)
		}
	}
	return nil
}

// setOptions passes over all but ndots, since each C library has options of its own.
func (c *resolvConf) setOptions(options []string) error {
	for _, option := range options {
		if value, ok := strings.CutPrefix(strings.ToLower(option), "ndots"); ok {
			ndots, err := strconv.ParseUint(strings.TrimPrefix(value, ":"), 10, 31)
			if err != nil {
				return fmt.Errorf("option %q is not of the form ndots:2", option)
			}
			c.search.Ndots = min(int(ndots), maxNdots)
		}
	}
	return nil
}
