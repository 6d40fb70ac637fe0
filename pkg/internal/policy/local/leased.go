package local

import "github.com/shortstop-dns/shortstop/pkg/internal/wire"

// Holds reports whether the data has any say on a name in class IN, other than that it does not exist.
func (d *Data) Holds(name wire.Name) bool {
	in, q := d.classes[wire.ClassIN], wire.NewQuestion(name, wire.TypeA)
	if in == nil {
		return false
	}
	if z := in.closestZone(name); z.Zone != nil {
		_, cut := z.findCut(q)
		if _, exists := z.match(name); exists || cut != 0 {
			return true
		}
	}
	_, recorded := in.records.answer(q)
	_, overridden := in.overrides.answer(q)
	return recorded || overridden
}

// AnswerBehind answers for the names of r that data does not hold. r may be nil.
func (r *Records) AnswerBehind(data *Data, q wire.Question, now wire.Time) (wire.AnswerStep, bool) {
	if r == nil {
		return wire.AnswerStep{}, false
	}
	sets, known := r.tables[q.Class].nodes[q.Name]
	if !known || data.Holds(q.Name) {
		return wire.AnswerStep{}, false
	}
	return markAuthoritative(sets.answerOrNoData(q), now), true
}
