package telemetry

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
)

// MaxRows bounds each table.
const MaxRows = 2048

type rowKey interface {
	comparable
	fmt.Stringer
}

// A table keeps rows for the keys that matter, however many there are.
//
// When full it keeps the quarter with the most queries, so that no flood displaces
// them, and a quarter by the rank of the Space-Saving algorithm (Metwally et al.),
// so that a newcomer in steady use stays long enough to join those.
type table[K rowKey] struct {
	rows  map[K]*keyedRow[K]
	floor uint64 // the highest rank that was evicted
}

type keyedRow[K rowKey] struct {
	control.StatsRow
	key      K
	baseRank uint64 // the floor when it came
}

func (e *keyedRow[K]) rank() uint64 { return e.baseRank + e.Queries }

func (t *table[K]) row(key K) *control.StatsRow {
	e := t.rows[key]
	if e == nil {
		if t.rows == nil {
			t.rows = map[K]*keyedRow[K]{}
		} else if len(t.rows) == MaxRows {
			t.evict()
		}
		e = &keyedRow[K]{key: key, baseRank: t.floor}
		t.rows[key] = e
	}
	return &e.StatsRow
}

func (t *table[K]) evict() {
	const quarter = MaxRows / 4
	all := slices.AppendSeq(make([]*keyedRow[K], 0, MaxRows), maps.Values(t.rows))
	slices.SortFunc(all, func(a, b *keyedRow[K]) int { return cmp.Compare(b.Queries, a.Queries) })
	slices.SortFunc(all[quarter:], func(a, b *keyedRow[K]) int { return cmp.Compare(b.rank(), a.rank()) })
	t.floor = max(t.floor, all[2*quarter].rank())
	for _, e := range all[2*quarter:] {
		delete(t.rows, e.key)
	}
}

// purge forgets the rows that were last seen before a time, and counts them.
func (t *table[K]) purge(before time.Time) int {
	had := len(t.rows)
	maps.DeleteFunc(t.rows, func(_ K, e *keyedRow[K]) bool { return e.LastSeen.Before(before) })
	return had - len(t.rows)
}

// A listing is a copy of a table, so that sorting holds up no answer.
type listing[K rowKey] []keyedRow[K]

func (t *table[K]) list() listing[K] {
	all := make(listing[K], 0, len(t.rows))
	for _, e := range t.rows {
		all = append(all, *e)
	}
	return all
}

// top returns up to limit rows, those with the most queries first.
func (l listing[K]) top(limit int) []control.StatsRow {
	rows := make([]control.StatsRow, len(l))
	for i := range l {
		rows[i] = l[i].StatsRow
		rows[i].Key = l[i].key.String()
	}
	slices.SortFunc(rows, func(a, b control.StatsRow) int {
		return cmp.Or(cmp.Compare(b.Queries, a.Queries), cmp.Compare(a.Key, b.Key))
	})
	return rows[:min(len(rows), max(limit, 0))]
}

func (t *table[K]) restore(rows []control.StatsRow, parse func(string) (K, error)) error {
	for _, row := range rows {
		key, err := parse(row.Key)
		if err != nil {
			return err
		}
		*t.row(key) = row
	}
	return nil
}
