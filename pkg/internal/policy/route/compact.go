package route

import (
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// exists reports whether link has data for name, or denies only one type of it.
func exists(name wire.Name, link *wire.Link) bool {
	return link.Rcode == wire.NoError && !dnssec.IsCompactDenial(name, link)
}

// restoreNXDomain turns a compact denial into NXDOMAIN (RFC 9824 §5), but not
// for a client that gets the proof, which validates only as NODATA.
func (c *chase) restoreNXDomain(name wire.Name, link *wire.Link) {
	if c.DNSSECOK || !dnssec.IsCompactDenial(name, link) {
		return
	}
	link.Rcode = wire.NXDomain
	if link.Note != nil && link.Note.Code == wire.EDEStaleAnswer {
		link.Note = &wire.Error{Code: wire.EDEStaleNXDomain, Text: link.Note.Text}
	}
}
