package route

import (
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// exists reports whether step has data for name, or denies only one type of it.
func exists(name wire.Name, step *wire.AnswerStep) bool {
	return step.Rcode == wire.NoError && !dnssec.IsCompactDenial(name, step)
}

// restoreNXDomain turns a compact denial into NXDOMAIN (RFC 9824 §5), but not
// for a client that gets the proof, which validates only as NODATA.
func (c *chainState) restoreNXDomain(name wire.Name, step *wire.AnswerStep) {
	if c.DNSSECOK || !dnssec.IsCompactDenial(name, step) {
		return
	}
	step.Rcode = wire.NXDomain
	if step.Cause != nil && step.Cause.Code == wire.EDEStaleAnswer {
		step.Cause = &wire.Error{Code: wire.EDEStaleNXDomain, Text: step.Cause.Text}
	}
}
