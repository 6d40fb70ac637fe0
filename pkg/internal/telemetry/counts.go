package telemetry

import (
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Counts describes a set of queries. Its JSON names are also stored on disk.
type Counts struct {
	Queries uint64 `json:"queries"` // those answered: the sum of the next four

	Kernel   uint64 `json:"kernel"`
	Cache    uint64 `json:"cache"`
	Upstream uint64 `json:"upstream"`
	Local    uint64 `json:"local"`

	NoError  uint64 `json:"noerror"`
	NoData   uint64 `json:"nodata"`
	NXDomain uint64 `json:"nxdomain"`
	ServFail uint64 `json:"servfail"`
	Refused  uint64 `json:"refused"` // or rejected with any other code

	Blocked uint64 `json:"blocked"`
	Dropped uint64 `json:"dropped"`     // not answered; counted in totals only
	Micros  uint64 `json:"upstream_us"` // the time that those of Upstream took, in all
}

// A result is a class of response codes.
type result uint8

const (
	noError result = iota
	noData
	nxDomain
	servFail
	refused
	results
)

func resultOf(reply querylog.Summary) result {
	switch {
	case reply.NoData:
		return noData
	case reply.Rcode == wire.NoError:
		return noError
	case reply.Rcode == wire.NXDomain:
		return nxDomain
	case reply.Rcode == wire.ServFail:
		return servFail
	}
	return refused
}

func (c *Counts) bySource(s querylog.Source) *uint64 {
	return [...]*uint64{querylog.Kernel: &c.Kernel, querylog.Cache: &c.Cache, querylog.Upstream: &c.Upstream, querylog.Local: &c.Local}[s]
}

func (c *Counts) byResult(r result) *uint64 {
	return [...]*uint64{noError: &c.NoError, noData: &c.NoData, nxDomain: &c.NXDomain, servFail: &c.ServFail, refused: &c.Refused}[r]
}

func (c *Counts) count(s querylog.Source, r result, n uint64) {
	c.Queries += n
	*c.bySource(s) += n
	*c.byResult(r) += n
}

func (c *Counts) fields() [13]*uint64 {
	return [...]*uint64{
		&c.Queries, &c.Kernel, &c.Cache, &c.Upstream, &c.Local,
		&c.NoError, &c.NoData, &c.NXDomain, &c.ServFail, &c.Refused, &c.Blocked, &c.Dropped, &c.Micros,
	}
}

func (c *Counts) add(other *Counts) {
	theirs := other.fields()
	for i, field := range c.fields() {
		*field += *theirs[i]
	}
}

// A Row is the statistics of one client, zone, upstream or name, or of all.
type Row struct {
	Key string `json:"key,omitempty"` // printable ASCII
	Counts
	FirstSeen time.Time `json:"first_seen,omitzero"`
	LastSeen  time.Time `json:"last_seen,omitzero"`
}

func (r *Row) update(counts *Counts, now time.Time) {
	r.add(counts)
	if r.LastSeen = now; r.FirstSeen.IsZero() {
		r.FirstSeen = now
	}
}
