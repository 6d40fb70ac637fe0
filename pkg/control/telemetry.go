package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"time"
)

// The JSON names of Stats, StatsRow, Counts and Point are also stored on disk.

// Stats is the statistics, those of earlier runs included. The busiest rows come
// first. Under heavy load they are estimated from samples.
type Stats struct {
	Total     StatsRow   `json:"total"`
	Clients   []StatsRow `json:"clients"`
	Zones     []StatsRow `json:"zones"`
	Upstreams []StatsRow `json:"upstreams"` // by the server that gave each answer
	Names     []StatsRow `json:"names"`
	Views     []StatsRow `json:"views,omitempty"`
}

// A StatsRow is the statistics of one client, zone, upstream, name or view, or of all.
type StatsRow struct {
	Key  string `json:"key,omitempty"`
	Name string `json:"name,omitempty"` // of a client, if it has one
	Counts
	FirstSeen time.Time `json:"first_seen,omitzero"`
	LastSeen  time.Time `json:"last_seen,omitzero"`
}

// Counts splits the answered Queries by source, and again by result.
type Counts struct {
	Queries  uint64 `json:"queries"`
	Kernel   uint64 `json:"kernel"`
	Cache    uint64 `json:"cache"`
	Upstream uint64 `json:"upstream"`
	Local    uint64 `json:"local"`
	NoError  uint64 `json:"noerror"`
	NoData   uint64 `json:"nodata"`
	NXDomain uint64 `json:"nxdomain"`
	ServFail uint64 `json:"servfail"`
	Refused  uint64 `json:"refused"` // or rejected with any other code
	Blocked  uint64 `json:"blocked"`
	Dropped  uint64 `json:"dropped"`     // not among Queries, and only in the total
	Micros   uint64 `json:"upstream_us"` // the sum of the times of those from Upstream
}

// A Series has a point for each step of time in which the daemon ran, the oldest first.
type Series struct {
	StepSeconds int     `json:"step_seconds"`
	Points      []Point `json:"points"`
}

// A Point counts the queries of one step. Its quantiles leave out hits, which are not timed.
type Point struct {
	Time     time.Time `json:"time"`
	Kernel   uint64    `json:"kernel"`
	Cache    uint64    `json:"cache"`
	Upstream uint64    `json:"upstream"`
	Local    uint64    `json:"local"`
	Dropped  uint64    `json:"dropped"`
	P50      float64   `json:"p50_ms"`
	P90      float64   `json:"p90_ms"`
	P99      float64   `json:"p99_ms"`
}

// A LogBatch is one line of the live log's stream. The first is empty, and
// shows that the log is being followed.
type LogBatch struct {
	Entries []LogEntry `json:"entries"`
	Skipped uint64     `json:"skipped"` // entries left out since the last batch
}

// A LogEntry is one reply to a client. Its text is printable ASCII.
type LogEntry struct {
	Time      time.Time      `json:"time"`
	Tag       string         `json:"tag"`    // such as "XDP" or "CACHE:FWD"
	Source    string         `json:"source"` // "kernel", "cache", "upstream" or "local"
	Client    netip.Addr     `json:"client"`
	Port      uint16         `json:"port"`
	Transport string         `json:"transport"`
	Name      string         `json:"name"` // empty, as is Type, if the query had no usable question
	Type      string         `json:"type"`
	Result    string         `json:"result"`            // a response code, NOANSWER or TRUNCATED
	Answers   []string       `json:"answers,omitempty"` // the data of the first records of the type asked for
	TTL       uint32         `json:"ttl,omitempty"`
	Upstream  netip.AddrPort `json:"upstream,omitzero"`
	Millis    float64        `json:"duration_ms"`
	Cause     string         `json:"cause,omitempty"` // the Extended DNS Error

	View       string `json:"view,omitempty"` // empty while there are no views
	ClientName string `json:"client_name,omitempty"`
}

// Stats returns the totals, and up to limit rows of each table.
func (c *Client) Stats(ctx context.Context, limit int) (Stats, error) {
	return call[Stats](ctx, c, request{method: http.MethodGet, path: "stats", query: url.Values{"limit": {strconv.Itoa(limit)}}})
}

// Series returns a point a second for a span of up to ten minutes, else one a minute for up to a day.
func (c *Client) Series(ctx context.Context, span time.Duration) (Series, error) {
	query := url.Values{"seconds": {strconv.Itoa(int(span.Seconds()))}}
	return call[Series](ctx, c, request{method: http.MethodGet, path: "stats/series", query: query})
}

// Tail follows the query log until ctx ends or each fails. It returns nil if the daemon stops.
func (c *Client) Tail(ctx context.Context, each func(LogBatch) error) error {
	body, err := c.send(ctx, request{method: http.MethodGet, path: "log"})
	if err != nil {
		return err
	}
	defer body.Close()
	for lines := json.NewDecoder(body); ; {
		var batch LogBatch
		if err := lines.Decode(&batch); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("follow the query log: %w", err)
		}
		if err := each(batch); err != nil {
			return err
		}
	}
}
