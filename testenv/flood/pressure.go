package flood

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/figures"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// fills is how many times over a flood must fill the table that it aims at.
const fills = 3

// cacheFills is a lower bound, as each denial of a new name makes one entry or more.
func cacheFills(t *floodRun) (string, bool, error) {
	values, err := t.daemon.Metrics(`shortstop_responses_total{result="nxdomain"}`, "shortstop_cache_entries")
	if err != nil {
		return "", false, err
	}
	times := values[0] / max(values[1], 1)
	return fmt.Sprintf("cache filled %.1f times", times), times >= fills, nil
}

// bucketFills counts the sources whose query got as far as the rate limit.
func bucketFills(t *floodRun) (string, bool, error) {
	cfg, err := config.Load(t.daemon.ConfigFile)
	if err != nil {
		return "", false, err
	}
	values, err := t.daemon.Metrics(`shortstop_queries_total{source="kernel"}`, `shortstop_queries_total{source="cache"}`, `shortstop_queries_total{source="dropped"}`)
	if err != nil {
		return "", false, err
	}
	times := min(values[0]+values[1]+values[2], float64(t.sent.Load()), sourcePoolSize) / float64(cfg.RateLimit.MaxBuckets)
	return fmt.Sprintf("buckets filled %.1f times", times), times >= fills, nil
}

func refusals(t *floodRun) (string, bool, error) {
	return t.counted("shortstop_connections_refused_total", "connections refused")
}

const shedSeries = "shortstop_resolutions_shed_total"

func shedding(t *floodRun) (string, bool, error) {
	return t.counted(shedSeries, "resolutions shed")
}

// counted is the pressure of a flood that must make the daemon count a limit at least once.
func (t *floodRun) counted(series, what string) (string, bool, error) {
	values, err := t.daemon.Metrics(series)
	if err != nil {
		return "", false, err
	}
	count := values[0] - t.countedBefore
	return figures.WithCommas(count) + " " + what, count > 0, nil
}

// FullShare is how much of its size a cache holds once it evicts: names that are asked once get only a part.
const FullShare = 0.85

// silentZones are so many that the limit for one zone's servers does not spare the daemon its max_inflight.
var silentZones = func() (zones []string) {
	for n := range 128 {
		zones = append(zones, fmt.Sprintf("zone%d.test.", n))
	}
	return zones
}()

// prepareSilence leads to the worst case for memory: a full cache, and as many
// waiting resolutions as there may be.
func (t *floodRun) prepareSilence(ctx context.Context) error {
	tree := t.network.Tree
	for _, origin := range silentZones {
		tree.Add(origin, "", zone.Options{Unsigned: true}, tree.ServerOf("unsigned.test."))
	}
	if err := t.fillCache(ctx); err != nil {
		return err
	}
	for _, origin := range silentZones { // so that their servers are known
		if _, err := t.network.Exchange(origin, dns.TypeSOA, testenv.From(flooder), testenv.TCP); err != nil {
			return err
		}
	}
	err := t.cacheSteadyNames()
	tree.EachServer(func(s *zone.Server) { s.SetHooks(zone.Drop()) })
	return err
}

func (t *floodRun) fillCache(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, t.Limit)
	defer cancel()
	for ctx.Err() == nil {
		burst, stop := context.WithTimeout(ctx, time.Second)
		sendErr := signedNames(burst, t)
		stop()
		values, err := t.daemon.Metrics("shortstop_cache_bytes", "shortstop_cache_limit_bytes")
		if err != nil || sendErr != nil {
			return errors.Join(err, sendErr)
		} else if values[0] > FullShare*values[1] {
			t.sent.Store(0)
			return t.noteShedBefore()
		}
	}
	return errors.New("the cache did not fill")
}

// noteShedBefore notes what filling the cache has shed, which is not the flood's doing.
func (t *floodRun) noteShedBefore() error {
	if _, err := t.awaitIdle(); err != nil {
		return err
	}
	values, err := t.daemon.Metrics(shedSeries)
	if err == nil {
		t.countedBefore = values[0]
	}
	return err
}
