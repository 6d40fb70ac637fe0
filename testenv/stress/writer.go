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

// A subject is a stored script or zone, which gives all names below it one address.
type subject struct {
	name     string
	isScript bool
	history  history
}

func newSubjects() (subjects []*subject) {
	for n := range 16 {
		subjects = append(subjects, &subject{name: fmt.Sprintf("script%d.lan.", n), isScript: true}, &subject{name: fmt.Sprintf("zone%d.lan.", n)})
	}
	return subjects
}

// An author is the operator who keeps rewriting the subjects. Its lock is held
// for each change, and by whoever needs the stored data to stand still.
type author struct {
	sync.Mutex
	client   *control.Client
	judge    *judge
	subjects []*subject
	written  int
}

func (a *author) keepWriting(ctx context.Context) {
	for range flood.Pace(ctx, 5) {
		a.Lock()
		a.write(a.nextSubject())
		a.Unlock()
	}
}

// The methods below need the lock.

func (a *author) nextSubject() *subject { return a.subjects[a.written%len(a.subjects)] }

// write gives s an address that no subject has had.
func (a *author) write(s *subject) (address string, result outcome) {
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
func (a *author) change(s *subject, address string, call func(context.Context) error) (result outcome) {
	s.history.record(address, func() outcome {
		result = a.call("change "+s.name, call)
		return result
	})
	return result
}

// call has the judge see the end of a call that changes stored data.
func (a *author) call(what string, call func(context.Context) error) (result outcome) {
	begun := time.Now()
	err := patiently(call)
	if _, isRefusal := errors.AsType[*control.Error](err); isRefusal {
		result = refused
	} else if err == nil {
		result = acknowledged
	}
	a.judge.checkWrite(what, begun, result, err)
	return result
}

// patiently bounds a call, but does not cut it short when the soak ends.
func patiently(call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), testenv.Patience)
	defer cancel()
	return call(ctx)
}

var numberedAddress = regexp.MustCompile(`\b10(\.\d+){3}\b`)

// audit reads every subject back.
func (a *author) audit() {
	for _, s := range a.subjects {
		read := a.client.ExportZone
		if s.isScript {
			read = a.client.GetScript
		}
		var text strings.Builder
		err := patiently(func(ctx context.Context) error { return read(ctx, s.name, &text) })
		a.judge.checkStored(s.name, &s.history, numberedAddress.FindString(text.String()), err)
	}
}

// An outcome is what the writer of a version knows of it.
type outcome int

const (
	unknown outcome = iota // under way, or cut short: it may be in force or not
	acknowledged
	refused // and so never in force
)

type version struct {
	value        string
	outcome      outcome
	begun, ended time.Time
}

// A history is all values that one changing name was given, by one writer.
type history struct {
	mu       sync.Mutex
	versions []version
}

// record notes a write before it begins, and its outcome once it has ended.
func (h *history) record(value string, write func() outcome) {
	h.mu.Lock()
	h.versions = append(h.versions, version{value: value, begun: time.Now()})
	h.mu.Unlock()
	result := write()
	h.mu.Lock()
	defer h.mu.Unlock()
	last := &h.versions[len(h.versions)-1]
	last.outcome, last.ended = result, time.Now()
}

// possible returns the values that may have been in force at any time in a span, the newest first.
func (h *history) possible(from, to time.Time) (values []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, v := range slices.Backward(h.versions) {
		if v.outcome != refused && !v.begun.After(to) {
			values = append(values, v.value)
		}
		if v.outcome == acknowledged && v.ended.Before(from) {
			break
		}
	}
	return values
}
