package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
)

// ask sends one query from the test host, once, and wants the right answer, validated.
func (t *installation) ask(addr netip.Addr, name string, options ...testenv.QueryOption) error {
	_, err := t.network.ExchangeSecure(name, hotAddress, append(options, testenv.Via(t.network.Servers), testenv.To(addr))...)
	return err
}

func (t *installation) status() (status control.Status, err error) {
	out, err := t.output("shortstop status --json")
	if err != nil {
		return status, err
	}
	return status, json.Unmarshal([]byte(out), &status)
}

// attached returns the status if the program is pinned on this one device, in this mode.
func (t *installation) attached(device, mode string) (control.Status, error) {
	status, err := t.status()
	if on := status.XDP.Interfaces; err == nil && (len(on) != 1 || on[0].Name != device || on[0].Mode != mode || !on[0].Pinned) {
		err = fmt.Errorf("want a pinned program on %s in %s mode, and the status has %+v", device, mode, on)
	}
	return status, err
}

// hits checks that a new name resolves at an address, and that the kernel answers its repeats.
func (t *installation) hits(addr netip.Addr, device, mode string) error {
	const repeats = 10
	name := newName()
	if err := t.ask(addr, name); err != nil {
		return err
	}
	before, err := t.attached(device, mode)
	for i := 0; i < repeats && err == nil; i++ {
		err = t.ask(addr, name)
	}
	if err != nil {
		return err
	}
	after, err := t.status()
	if err != nil {
		return err
	}
	hits := after.XDP.Hits - before.XDP.Hits
	if hits != repeats {
		return fmt.Errorf("%d kernel hits in %d repeats on %s; passed up: %v", hits, repeats, device, after.XDP.Passed)
	}
	show(fmt.Sprintf("%v by %s in %s mode: %d kernel hits in %d repeats", addr, device, mode, hits, repeats))
	return nil
}

// newName returns a name that no cache holds.
func newName() string { return fmt.Sprintf("n%d.any.%s", time.Now().UnixNano(), hotName) }

// underLoad runs a script that replaces the daemon, and fails if one of the steady
// queries meanwhile is lost or wrong. They stay below the default rate limit.
func (t *installation) underLoad(script string) error {
	const interval = 25 * time.Millisecond
	before, err := t.status()
	if err := errors.Join(err, t.ask(plainAddr, hotName)); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { done <- t.sh(script + "\nsleep 2") }()
	var (
		queries sync.WaitGroup
		mu      sync.Mutex
		sent    int
		lost    []error
	)
	for ; len(done) == 0; sent++ {
		queries.Go(func() {
			if err := t.ask(plainAddr, hotName); err != nil {
				mu.Lock()
				defer mu.Unlock()
				lost = append(lost, err)
			}
		})
		time.Sleep(interval)
	}
	queries.Wait()
	if err := <-done; err != nil {
		return err
	} else if lost != nil {
		return fmt.Errorf("%d of %d queries lost, the first so: %w", len(lost), sent, lost[0])
	}
	show(fmt.Sprintf("%d queries, none lost", sent))
	after, err := t.status()
	if err == nil && after.PID == before.PID {
		return errors.New("the daemon was not replaced")
	}
	return err
}
