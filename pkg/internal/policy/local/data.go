// Package local answers from data that the resolver holds itself: zones, single
// records, hosts files, localhost and the special zones.
//
// Each answer is one step of a chain; following a CNAME is the caller's job.
// Data is safe for concurrent use, and changes only as its zones are edited.
// Asking about a name that is not local allocates nothing.
package local

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// Options is what Data is built from.
type Options struct {
	Zones []*zonefile.Zone
	// Records answer for their own names; other names pass through. It may be nil.
	Records *Records
	// Override lets the records that a zone holds for names outside it answer.
	Override bool
}

// Data is local zones and records, ready to answer.
type Data struct {
	classes     map[wire.Class]*classData
	override    bool
	delegations []Delegation
	servers     map[wire.Name]bool // of delegations
}

// classData is all the data of one class.
type classData struct {
	class     wire.Class
	zones     map[wire.Name]*zonefile.Zone
	records   table
	overrides table
}

// Build joins the data. Of the records in zones, it visits only delegations and overrides.
func Build(opts Options) (*Data, error) {
	d := &Data{classes: map[wire.Class]*classData{}, override: opts.Override}
	var outside []dns.RR
	seen := map[wire.Name]bool{}
	for _, z := range opts.Zones {
		if seen[z.Name] {
			return nil, fmt.Errorf("zone %s is defined twice; remove one of the two", z.Name)
		}
		seen[z.Name] = true
		for _, class := range z.Current().Classes() {
			d.class(class).zones[z.Name] = z
		}
		if opts.Override {
			for record := range z.Current().Outside() {
				outside = append(outside, record.RR())
			}
		}
	}
	overrides, err := NewRecords(outside)
	if err != nil {
		return nil, fmt.Errorf("records outside their zones: %w", err)
	}
	for class, t := range overrides.tables {
		d.class(class).overrides = t
	}
	if opts.Records != nil {
		for class, t := range opts.Records.tables {
			d.class(class).records = t
		}
	}
	d.findDelegations()
	return d, nil
}

func (d *Data) class(class wire.Class) *classData {
	if d.classes[class] == nil {
		d.classes[class] = &classData{class: class, zones: map[wire.Name]*zonefile.Zone{}}
	}
	return d.classes[class]
}

// HasClass reports whether any data is of the given class.
func (d *Data) HasClass(class wire.Class) bool { return d.classes[class] != nil }

// Answer returns the step for q, or false if q is not for local data to answer.
// The caller may change the step's sets, but not their Data.
//
// floor is the longest forward or stub zone that q.Name lies within, or the
// root. A local zone above it does not answer; records in no zone still do.
func (d *Data) Answer(q wire.Question, floor wire.Name, now wire.Time) (wire.AnswerStep, bool) {
	if class := d.classes[q.Class]; class != nil {
		if step, ok := class.answer(q, floor); ok {
			return markAuthoritative(step, now), true
		}
	}
	return wire.AnswerStep{}, false
}

func (c *classData) answer(q wire.Question, floor wire.Name) (step wire.AnswerStep, ok bool) {
	if z := c.zoneFor(q, floor); z.Zone != nil {
		if step, ok = z.answer(q); len(step.Answer) > 0 {
			return step, true
		}
	}
	// A local record fills a gap in a zone, and then its name exists.
	if own, known := c.records.answer(q); len(own.Answer) > 0 {
		return own, true
	} else if known {
		return noData(q), true
	}
	if ok {
		return step, true
	}
	step, _ = c.overrides.answer(q)
	return step, len(step.Answer) > 0
}

// zoneFor returns the zone with authority over q, if any.
func (c *classData) zoneFor(q wire.Question, floor wire.Name) zone {
	if q.Type == wire.TypeDS {
		if parent := c.closestZone(q.Name.Parent()); parent.Zone != nil && parent.delegates(q.Name) {
			if floor == q.Name || len(floor) <= len(parent.Name) {
				return parent
			}
		}
	}
	if z := c.closestZone(q.Name); z.Zone != nil && len(floor) <= len(z.Name) {
		return z
	}
	return zone{}
}

func (c *classData) closestZone(name wire.Name) zone {
	if _, z, ok := wire.LongestMatch(c.zones, name); ok {
		return zone{z, z.Current(), c.class}
	}
	return zone{}
}
