package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/flood"
)

// A storedItem is a stored script or zone, which gives all names below it one address.
type storedItem struct {
	name     string
	isScript bool
	history  history
}

func newStoredItems() (items []*storedItem) {
	for n := range 16 {
		items = append(items, &storedItem{name: fmt.Sprintf("script%d.lan.", n), isScript: true}, &storedItem{name: fmt.Sprintf("zone%d.lan.", n)})
	}
	return items
}

// A writer is the operator who keeps rewriting the items. Its lock is held
// for each change, and by whoever needs the stored data to stand still.
type writer struct {
	sync.Mutex
	client  *control.Client
	checker *checker
	items   []*storedItem
	written int
}

func (a *writer) keepWriting(ctx context.Context) {
	for range flood.Pace(ctx, 5) {
		a.Lock()
		a.write(a.nextItem())
		a.Unlock()
	}
}

// The methods below need the lock.

func (a *writer) nextItem() *storedItem { return a.items[a.written%len(a.items)] }

// write gives s an address that no item has had.
func (a *writer) write(s *storedItem) (address string, result writeResult) {
	address = numbered(a.written)
	a.written++
	return address, a.change(s, address, func(ctx context.Context) (err error) {
		if s.isScript {
			_, err = a.client.SetScript(ctx, s.name, "soak.lua", strings.NewReader(fmt.Sprintf("return { dns.a_record(qname, %q, 300) }", address)))
		} else {
			_, err = a.client.ImportZone(ctx, s.name, "", "soak.zone", strings.NewReader("* 300 A "+address))
		}
		return err
	})
}

// change makes a call after which s should have the given address.
func (a *writer) change(s *storedItem, address string, call func(context.Context) error) (result writeResult) {
	s.history.record(address, func() writeResult {
		result = a.call("change "+s.name, call)
		return result
	})
	return result
}

// call has the checker see the end of a call that changes stored data.
func (a *writer) call(what string, call func(context.Context) error) (result writeResult) {
	begun := time.Now()
	err := withTimeout(call)
	if _, isRefusal := errors.AsType[*control.Error](err); isRefusal {
		result = refused
	} else if err == nil {
		result = acknowledged
	}
	a.checker.checkWrite(what, begun, result, err)
	return result
}

// withTimeout bounds a call, but does not cut it short when the soak ends.
func withTimeout(call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), testenv.WaitTimeout)
	defer cancel()
	return call(ctx)
}

var numberedAddress = regexp.MustCompile(`\b10(\.\d+){3}\b`)

// audit reads every item back.
func (a *writer) audit() {
	for _, s := range a.items {
		read := a.client.ExportZone
		if s.isScript {
			read = a.client.GetScript
		}
		var text strings.Builder
		err := withTimeout(func(ctx context.Context) error { return read(ctx, s.name, &text) })
		a.checker.checkStored(s.name, &s.history, numberedAddress.FindString(text.String()), err)
	}
}

// A writeResult is what the writer of a version knows of it.
type writeResult int

const (
	unknown writeResult = iota // under way, or cut short: it may be in force or not
	acknowledged
	refused // and so never in force
)

type version struct {
	value        string
	writeResult  writeResult
	begun, ended time.Time
}

// A history is all values that one changing name was given, by one writer.
type history struct {
	mu       sync.Mutex
	versions []version
}

// record notes a write before it begins, and its outcome once it has ended.
func (h *history) record(value string, write func() writeResult) {
	h.mu.Lock()
	h.versions = append(h.versions, version{value: value, begun: time.Now()})
	h.mu.Unlock()
	result := write()
	h.mu.Lock()
	defer h.mu.Unlock()
	last := &h.versions[len(h.versions)-1]
	last.writeResult, last.ended = result, time.Now()
}

// possible returns the values that may have been in force at any time in a span, the newest first.
func (h *history) possible(from, to time.Time) (values []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, v := range slices.Backward(h.versions) {
		if v.writeResult != refused && !v.begun.After(to) {
			values = append(values, v.value)
		}
		if v.writeResult == acknowledged && v.ended.Before(from) {
			break
		}
	}
	return values
}
