package control

import (
	"context"
	"io"
	"net/http"
	"time"
)

// An NTA is a negative trust anchor (RFC 7646): nothing in its zone is validated until it expires.
type NTA struct {
	Zone    string    `json:"zone"`
	Expires time.Time `json:"expires"`
}

// A NewNTA says how long a negative trust anchor is to last.
type NewNTA struct {
	Seconds int64 `json:"seconds,omitempty"` // 0 for an hour; a week at most
}

// NTAs lists the negative trust anchors in force.
func (c *Client) NTAs(ctx context.Context) ([]NTA, error) {
	return call[[]NTA](ctx, c, request{method: http.MethodGet, path: "ntas"})
}

// AddNTA stores a negative trust anchor, or gives one a new end.
func (c *Client) AddNTA(ctx context.Context, zone string, nta NewNTA) (NTA, error) {
	return call[NTA](ctx, c, request{method: http.MethodPut, path: "ntas/" + segment(zone), body: nta})
}

// DeleteNTA has a zone validated again.
func (c *Client) DeleteNTA(ctx context.Context, zone string) error {
	return c.copy(ctx, io.Discard, request{method: http.MethodDelete, path: "ntas/" + segment(zone)})
}
