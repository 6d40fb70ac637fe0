package flood

import (
	"fmt"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/testenv/figures"
)

// fills is how many times over a flood must fill the table that it aims at.
const fills = 3

// cacheFills is a lower bound, as each denial of a new name makes one entry or more.
func cacheFills(t *trial) (string, bool, error) {
	values, err := t.daemon.Metrics(`shortstop_responses_total{result="nxdomain"}`, "shortstop_cache_entries")
	if err != nil {
		return "", false, err
	}
	times := values[0] / max(values[1], 1)
	return fmt.Sprintf("cache filled %.1f times", times), times >= fills, nil
}

// bucketFills counts the sources whose query got as far as the rate limit.
func bucketFills(t *trial) (string, bool, error) {
	cfg, err := config.Load(t.daemon.ConfigFile)
	if err != nil {
		return "", false, err
	}
	values, err := t.daemon.Metrics(`shortstop_queries_total{source="kernel"}`, `shortstop_queries_total{source="cache"}`, `shortstop_queries_total{source="dropped"}`)
	if err != nil {
		return "", false, err
	}
	times := min(values[0]+values[1]+values[2], float64(t.sent.Load()), crowdSize) / float64(cfg.RateLimit.MaxBuckets)
	return fmt.Sprintf("buckets filled %.1f times", times), times >= fills, nil
}

func refusals(t *trial) (string, bool, error) {
	return t.counted("shortstop_connections_refused_total", "connections refused")
}

const shedSeries = "shortstop_resolutions_shed_total"

func shedding(t *trial) (string, bool, error) {
	return t.counted(shedSeries, "resolutions shed")
}

// counted takes any count of the daemon's at one of its limits for enough.
func (t *trial) counted(series, what string) (string, bool, error) {
	values, err := t.daemon.Metrics(series)
	if err != nil {
		return "", false, err
	}
	count := values[0] - t.countedBefore
	return figures.Whole(count) + " " + what, count > 0, nil
}
