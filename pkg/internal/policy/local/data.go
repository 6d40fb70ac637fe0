// Package local answers from data that the resolver holds itself: zones, single
// records, hosts files, localhost and the special zones.
//
// Each answer is one step of a chain; following a CNAME is the caller's job.
// Data never changes once built and is safe for concurrent use. Asking about a
// name that is not local allocates nothing.
package local

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// Options is what Data is built from.
type Options struct {
	Zones []zonefile.Zone
	// Records answer for their own names; other names pass through.
	Records []dns.RR
	// Override lets the records that a zone holds for names outside it answer.
	Override bool
}

// Data is local zones and records, ready to answer.
type Data struct {
	classes map[wire.Class]*classData
}

// classData is all the data of one class.
type classData struct {
	zones     map[wire.Name]*zone
	records   table
	overrides table
}

// Build checks and indexes the data. It keeps no reference to opts.
func Build(opts Options) (*Data, error) {
	d := &Data{classes: map[wire.Class]*classData{}}
	var outside []dns.RR
	seen := map[wire.Name]bool{}
	for _, from := range opts.Zones {
		if seen[from.Name] {
			return nil, fmt.Errorf("zone %s is defined twice; remove one of the two", from.Name)
		}
		seen[from.Name] = true
		outOfZone, err := d.addZone(&from)
		if err != nil {
			return nil, fmt.Errorf("zone %s: %w", from.Name, err)
		}
		if opts.Override {
			outside = append(outside, outOfZone...)
		}
	}
	if err := d.addRecords(opts.Records, func(c *classData) *table { return &c.records }); err != nil {
		return nil, fmt.Errorf("local records: %w", err)
	}
	if err := d.addRecords(outside, func(c *classData) *table { return &c.overrides }); err != nil {
		return nil, fmt.Errorf("records outside their zones: %w", err)
	}
	return d, nil
}

// addZone adds the zone in each class that it has records of, and returns the
// records that lie outside it.
func (d *Data) addZone(from *zonefile.Zone) (outside []dns.RR, err error) {
	sets, err := zonefile.RRsets(from.Name, from.Records)
	if err != nil {
		return nil, err
	}
	empty := true
	for _, set := range sets {
		switch {
		case !set.Name.Within(from.Name):
			outside = append(outside, set.RRs()...)
		case len(set.Data) > 0:
			d.zone(from, set.Class).add(set)
			empty = false
		}
	}
	if empty {
		d.zone(from, wire.ClassIN)
	}
	return outside, nil
}

func (d *Data) addRecords(rrs []dns.RR, into func(*classData) *table) error {
	sets, err := zonefile.RRsets("", rrs)
	for _, set := range sets {
		if len(set.Data) > 0 {
			into(d.class(set.Class)).add(set)
		}
	}
	return err
}

func (d *Data) zone(from *zonefile.Zone, class wire.Class) *zone {
	zones := d.class(class).zones
	if zones[from.Name] == nil {
		zones[from.Name] = newZone(from, class)
	}
	return zones[from.Name]
}

func (d *Data) class(class wire.Class) *classData {
	if d.classes[class] == nil {
		newTable := func() table { return table{map[wire.Name]node{}, map[wire.Name]node{}} }
		d.classes[class] = &classData{zones: map[wire.Name]*zone{}, records: newTable(), overrides: newTable()}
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
	if z := c.zoneFor(q, floor); z != nil {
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

// zoneFor returns the zone with authority over q, or nil.
func (c *classData) zoneFor(q wire.Question, floor wire.Name) *zone {
	if q.Type == wire.TypeDS {
		if parent := c.closestZone(q.Name.Parent()); parent != nil && parent.delegates(q.Name) {
			if floor == q.Name || len(floor) <= len(parent.apex) {
				return parent
			}
		}
	}
	if z := c.closestZone(q.Name); z != nil && len(floor) <= len(z.apex) {
		return z
	}
	return nil
}

func (c *classData) closestZone(name wire.Name) *zone {
	_, z, _ := wire.LongestMatch(c.zones, name)
	return z
}
