package api

import (
	"cmp"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Printable escapes, as a zone file does, every byte of text that could steer a terminal.
func Printable(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsPrint(r) && r != utf8.RuneError {
			out.WriteRune(r)
		} else {
			for _, b := range []byte(text[:size]) {
				fmt.Fprintf(&out, `\%03d`, b)
			}
		}
		text = text[size:]
	}
	return out.String()
}

func recordOf(rr dns.RR) control.Record {
	if null, ok := rr.(*dns.NULL); ok { // it has no form of its own
		rr = &dns.RFC3597{Hdr: null.Hdr, Rdata: fmt.Sprintf("%x", null.Data)}
	}
	const headerFields = 4
	fields := append(strings.SplitN(rr.String(), "\t", headerFields+1), "", "", "", "")
	h := rr.Header()
	return control.Record{
		Name: Printable(fields[0]), TTL: h.Ttl, Class: dns.Class(h.Class).String(),
		Type: wire.Type(h.Rrtype).String(), Data: Printable(fields[headerFields]),
	}
}

func recordsOf(rrs []dns.RR) []control.Record { return convert(rrs, recordOf) }

// RRs flattens sets. Unless dnssec is set, it leaves out the signatures and
// proofs that were not asked for.
func RRs(sets []wire.RRset, asked wire.Type, dnssec bool) (rrs []dns.RR) {
	for i := range sets {
		for _, rr := range sets[i].RRs() {
			typ := wire.Type(rr.Header().Rrtype)
			if dnssec || typ == asked || typ != wire.TypeRRSIG && typ != wire.TypeNSEC && typ != wire.TypeNSEC3 {
				rrs = append(rrs, rr)
			}
		}
	}
	return rrs
}

func causeOf(err *wire.Error) *control.Cause {
	if err == nil {
		return nil
	}
	return &control.Cause{Code: uint16(err.Code), Name: err.Code.String(), Text: Printable(err.Text)}
}

func millis(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// parseQuestion takes an empty type for A.
func parseQuestion(name, typ string) (q wire.Question, err error) {
	q.Class = wire.ClassIN
	if q.Name, err = wire.ParseName(name); err == nil {
		q.Type, err = wire.ParseType(cmp.Or(typ, "A"))
	}
	return q, err
}
