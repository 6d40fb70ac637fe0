package script

import (
	"bytes"
	"slices"

	lua "github.com/yuin/gopher-lua"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Limits on what a script returns.
const (
	maxRecords = 512
	// maxAnswerBytes, uncompressed, leaves a message room for the question and OPT.
	maxAnswerBytes = 64000
	recordHeader   = 10
)

// answer turns what a script returned into an answer section.
func (m *machine) answer(q wire.Question, returned lua.LValue) []wire.RRset {
	list, ok := returned.(*table)
	if !ok {
		m.failf("result: %s", m.unexpected(returned, "an array of records or nil"))
	}
	// A record that is not in the array would be lost without a word.
	for _, e := range list.entries {
		if e.value != lua.LNil {
			m.failf("result: expected an array of records without gaps, as in: return { dns.a_record(...) }")
		}
	}
	if len(list.array) > maxRecords {
		m.failf("result: %d records, and the limit is %d", len(list.array), maxRecords)
	}
	var sets []wire.RRset
	size := 0
	for i, value := range list.array {
		record, err := m.record(value)
		if err != nil {
			m.failf("record %d of the result: %s", i+1, err)
		}
		if size += len(record.Name) + recordHeader + len(record.Data[0]); size > maxAnswerBytes {
			m.failf("result: more than %d bytes", maxAnswerBytes)
		}
		sets = merge(sets, record)
	}
	return m.inChainOrder(q, sets)
}

// merge adds a record to its set, which has no duplicates and the lowest of the
// TTLs (RFC 2181 §5).
func merge(sets []wire.RRset, record wire.RRset) []wire.RRset {
	set := wire.Find(sets, record.Name, record.Type)
	if set == nil {
		return append(sets, record)
	}
	set.TTL = min(set.TTL, record.TTL)
	if !slices.ContainsFunc(set.Data, func(data []byte) bool { return bytes.Equal(data, record.Data[0]) }) {
		set.Data = append(set.Data, record.Data[0])
	}
	return sets
}

// inChainOrder sorts the sets so that the last is a CNAME only if its target is
// still to be resolved. Those that have nothing to do with the question come first.
func (m *machine) inChainOrder(q wire.Question, sets []wire.RRset) []wire.RRset {
	chain := m.chain(q, sets)
	others := slices.DeleteFunc(sets, func(set wire.RRset) bool { return wire.Find(chain, set.Name, set.Type) != nil })
	if len(chain) > 0 {
		return append(others, chain...)
	}
	last := len(others) - 1
	for last >= 0 && others[last].Type == wire.TypeCNAME {
		last--
	}
	if last < 0 {
		return nil // aliases of other names alone would send the client astray
	}
	data := others[last]
	return append(slices.Delete(others, last, last+1), data)
}

// chain follows the CNAMEs from the question's name to the set that was asked
// for or, failing that, to whatever the script says of the last name.
func (m *machine) chain(q wire.Question, sets []wire.RRset) (chain []wire.RRset) {
	for name := q.Name; ; {
		alias := wire.Find(sets, name, wire.TypeCNAME)
		if alias != nil && len(alias.Data) > 1 {
			m.failf("result: %s has more than one CNAME", name)
		}
		if asked := wire.Find(sets, name, q.Type); asked != nil {
			return append(chain, *asked)
		}
		if alias == nil {
			for _, set := range sets {
				if set.Name == name {
					chain = append(chain, set)
				}
			}
			return chain
		}
		if wire.Find(chain, name, wire.TypeCNAME) != nil {
			m.failf("result: the CNAME of %s leads back to itself", name)
		}
		chain, name = append(chain, *alias), alias.Target()
	}
}
