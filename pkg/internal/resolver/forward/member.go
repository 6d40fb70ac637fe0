package forward

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	lookupTimeout    = 8 * time.Second
	lookupAgainAfter = time.Minute
	retryLookupAfter = 2 * time.Second
	// How long a first look-up keeps its server's place in the order, when others could be asked.
	lookupGrace = time.Second
	// A question that waits for a look-up checks on it ever more seldom, down to this.
	maxLookupWait = 100 * time.Millisecond
)

var errOwn = errors.New("it is this resolver's own address, so queries would loop; name another server")

// A member is a configured server and the addresses that it stands for.
type member struct {
	Endpoint
	group    *Group
	template upstream.Server // without an address
	named    bool

	mu         sync.Mutex
	targets    []*target // replaced, never changed
	err        error     // of the last look-up
	lookingUp  bool
	firstStart time.Time
	nextStart  time.Time
}

func newMember(g *Group, endpoint Endpoint, template upstream.Server) (*member, error) {
	m := &member{Endpoint: endpoint, group: g, template: template}
	if addr, err := netip.ParseAddr(endpoint.Host); err == nil {
		return m, m.setAddrs([]netip.Addr{addr})
	}
	if _, err := wire.ParseName(endpoint.Host); err != nil {
		return nil, err
	}
	if g.opts.Resolve == nil {
		return nil, errors.New("a name can't be looked up here; give the server's address")
	}
	m.named = true
	return m, nil
}

// setAddrs keeps what was measured of the addresses that stay.
func (m *member) setAddrs(addrs []netip.Addr) error {
	if len(addrs) == 0 {
		return errors.New("it has no address")
	}
	var targets []*target
	for _, addr := range addrs {
		server := m.template
		server.Addr = netip.AddrPortFrom(addr.Unmap(), m.port())
		if own := m.group.opts.Own; own != nil && own(server.Addr) {
			continue
		}
		t := &target{Server: server}
		if i := slices.IndexFunc(m.targets, func(old *target) bool { return old.Server == server }); i >= 0 {
			t = m.targets[i]
		}
		targets = append(targets, t)
	}
	if m.targets = targets; len(targets) == 0 {
		return errOwn
	}
	return nil
}

func (m *member) known() ([]*target, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.targets, m.err
}

// refresh starts a look-up if one is due. It reports whether there is no
// address to use until that ends, and for how long other servers wait for it.
func (m *member) refresh(now time.Time) (pending bool, graceEnd time.Time) {
	if !m.named {
		return false, time.Time{}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.lookingUp && !now.Before(m.nextStart) {
		if m.firstStart.IsZero() {
			m.firstStart = now
		}
		m.lookingUp = true
		go m.lookUp()
	}
	return m.lookingUp && len(m.targets) == 0, m.firstStart.Add(lookupGrace)
}

// lookUp leaves the old addresses in use if it fails.
func (m *member) lookUp() {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	addrs, err := m.group.opts.Resolve(ctx, m.Host)
	m.mu.Lock()
	defer m.mu.Unlock()
	if err == nil {
		err = m.setAddrs(addrs)
	}
	m.err, m.nextStart = nil, time.Now().Add(lookupAgainAfter)
	if err != nil {
		m.err, m.nextStart = fmt.Errorf("look up %s: %w", m.Host, err), time.Now().Add(retryLookupAfter)
	}
	m.lookingUp = false
}

// targets returns the addresses of all servers, in the configured order. It is
// worth waiting for a name's look-up only while there is no other server, or briefly at first.
func (g *Group) targets(now time.Time) (targets []*target, wait bool, err error) {
	if g.fixed != nil {
		return g.fixed, false, nil
	}
	var pending, inGrace bool
	for _, m := range g.members {
		if unknown, graceEnd := m.refresh(now); unknown {
			pending, inGrace = true, now.Before(graceEnd)
		}
	}
	targets, err = g.knownTargets()
	return targets, pending && (len(targets) == 0 || inGrace), err
}

func (g *Group) knownTargets() ([]*target, error) {
	var all []*target
	var cause error
	for _, m := range g.members {
		targets, err := m.known()
		if all = append(all, targets...); err != nil {
			cause = err
		}
	}
	switch {
	case len(all) > 0:
		return all, nil
	case cause != nil:
		return nil, wire.Errorf(wire.EDENoReachableAuthority, "server %s: %v", g, cause)
	}
	return nil, wire.Errorf(wire.EDENoReachableAuthority,
		"server %s: its address is not known yet (if only it can resolve its name, give its address and server_name)", g)
}
