package forward

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	lookupTimeout    = 8 * time.Second
	lookupAgainAfter = time.Minute
	retryLookupAfter = 2 * time.Second
	// How long a first look-up keeps its server's place in the order, when others could be asked.
	lookupGrace = time.Second
)

var errOwn = errors.New("it is this resolver's own address, so queries would loop; name another server")

// A member is a configured server and the addresses that it stands for.
type member struct {
	Endpoint
	group *Group
	way   upstream.Server // without an address
	named bool

	mu         sync.Mutex
	targets    []*target // replaced, never changed
	err        error     // of the last look-up
	lookup     chan struct{}
	firstStart time.Time
	nextStart  time.Time
}

func newMember(g *Group, endpoint Endpoint, way upstream.Server) (*member, error) {
	m := &member{Endpoint: endpoint, group: g, way: way}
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
		server := m.way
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

// lookingUp marks the context of a look-up for a group. Should the look-up be
// routed back to that group, it must not wait for itself.
type lookingUp struct{ group *Group }

// refresh starts a look-up if one is due. While there is no address to use
// meanwhile, it returns a channel that is closed at the look-up's end.
func (m *member) refresh() (done <-chan struct{}, graceEnd time.Time) {
	if !m.named {
		return nil, time.Time{}
	}
	now := time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.lookup == nil && !now.Before(m.nextStart) {
		if m.firstStart.IsZero() {
			m.firstStart = now
		}
		m.lookup = make(chan struct{})
		go m.lookUp()
	}
	if len(m.targets) > 0 {
		return nil, time.Time{}
	}
	return m.lookup, m.firstStart.Add(lookupGrace)
}

// lookUp leaves the old addresses in use if it fails.
func (m *member) lookUp() {
	ctx, cancel := context.WithTimeout(context.WithValue(context.Background(), lookingUp{m.group}, true), lookupTimeout)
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
	close(m.lookup)
	m.lookup = nil
}

// targets returns the addresses of all servers, in the configured order. It
// waits for a name's look-up only while there is no other server, or briefly at first.
func (g *Group) targets(ctx context.Context) ([]*target, error) {
	for {
		var pending []<-chan struct{}
		var graceEnd time.Time
		for _, m := range g.members {
			if done, end := m.refresh(); done != nil {
				pending, graceEnd = append(pending, done), end
			}
		}
		targets, err := g.knownTargets()
		if len(pending) == 0 || ctx.Value(lookingUp{g}) != nil || ctx.Err() != nil ||
			len(targets) > 0 && !time.Now().Before(graceEnd) {
			return targets, err
		}
		select {
		case <-pending[0]:
		case <-time.After(lookupGrace / 10): // another look-up may end first
		case <-ctx.Done():
		}
	}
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
