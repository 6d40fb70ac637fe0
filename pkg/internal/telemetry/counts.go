package telemetry

import (
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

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

func bySource(c *control.Counts, s querylog.Source) *uint64 {
	return [...]*uint64{querylog.Kernel: &c.Kernel, querylog.Cache: &c.Cache, querylog.Upstream: &c.Upstream, querylog.Local: &c.Local}[s]
}

func byResult(c *control.Counts, r result) *uint64 {
	return [...]*uint64{noError: &c.NoError, noData: &c.NoData, nxDomain: &c.NXDomain, servFail: &c.ServFail, refused: &c.Refused}[r]
}

func countQueries(c *control.Counts, s querylog.Source, r result, n uint64) {
	c.Queries += n
	*bySource(c, s) += n
	*byResult(c, r) += n
}

func fieldsOf(c *control.Counts) [13]*uint64 {
	return [...]*uint64{
		&c.Queries, &c.Kernel, &c.Cache, &c.Upstream, &c.Local,
		&c.NoError, &c.NoData, &c.NXDomain, &c.ServFail, &c.Refused, &c.Blocked, &c.Dropped, &c.Micros,
	}
}

func addCounts(c, other *control.Counts) {
	theirs := fieldsOf(other)
	for i, field := range fieldsOf(c) {
		*field += *theirs[i]
	}
}

func updateRow(r *control.StatsRow, counts *control.Counts, now time.Time) {
	addCounts(&r.Counts, counts)
	if r.LastSeen = now; r.FirstSeen.IsZero() {
		r.FirstSeen = now
	}
}
