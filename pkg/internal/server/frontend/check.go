package frontend

import "github.com/shortstop-dns/shortstop/pkg/internal/wire"

func rejection(rcode wire.Rcode, code wire.EDE, text string) *wire.Answer {
	return new(wire.Failure(rcode, &wire.Error{Code: code, Text: text}))
}

var (
	badOpcode    = rejection(wire.NotImp, wire.EDENotSupported, "only standard queries are served")
	badVersion   = &wire.Answer{Rcode: wire.BadVers}
	badForm      = &wire.Answer{Rcode: wire.FormErr}
	badClass     = rejection(wire.Refused, wire.EDENotSupported, "only class IN is resolved")
	badType      = rejection(wire.FormErr, wire.EDEInvalidQueryType, "this type can't be asked for")
	noMetaTypes  = rejection(wire.NotImp, wire.EDENotSupported, "queries of this meta type are not served")
	noTransfers  = rejection(wire.Refused, wire.EDENotSupported, "zone transfers are not served")
	notRecursive = rejection(wire.Refused, wire.EDENotAuthoritative, "recursion was not asked for, and the name is not in local data")
)

// check returns the reply to a query that is not to be resolved, or nil.
func (s *Settings) check(q *wire.Query) *wire.Answer {
	switch {
	case !q.Standard():
		return badOpcode
	case q.Version > 0:
		return badVersion
	case q.Malformed:
		return badForm
	case q.Class != wire.ClassIN && !s.Views.HasClass(q.Class):
		return badClass
	case q.BadName, q.Subnet.Malformed && s.Views.Default.Resolver.Subnets.Covers(q.AppendKey(nil).Name()):
		return badForm
	case q.Type == wire.TypeAXFR, q.Type == wire.TypeIXFR:
		return noTransfers
	case q.Type == 0, q.Type == wire.TypeOPT, q.Type == wire.TypeTSIG, q.Type == wire.TypeNXNAME:
		return badType // never the type of a question (RFC 6895 §3.1, RFC 9824 §3.5)
	case q.Type.IsMeta() && q.Type != wire.TypeANY:
		return noMetaTypes // no RRset has the type, so any answer would pass for a denial
	}
	return nil
}

// answerANY gives the one record that RFC 8482 §4.2 suggests.
func answerANY(name wire.Name, class wire.Class, now wire.Time, hideTTL bool) wire.Answer {
	const ttl = 3600
	hinfo := wire.RRset{Name: name, Type: wire.TypeHINFO, Class: class, TTL: ttl, Data: [][]byte{[]byte("\x07RFC8482\x00")}}
	return wire.Pack(name, []wire.AnswerStep{{Answer: []wire.RRset{hinfo}, FixedTTL: true}}, wire.PackOptions{Now: now, HideTTL: hideTTL})
}
