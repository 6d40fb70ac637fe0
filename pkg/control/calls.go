package control

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
)

// Status describes the daemon.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, request{method: http.MethodGet, path: "status"})
}

// Reload has the daemon read its config anew. After an error, the old one stays in force.
func (c *Client) Reload(ctx context.Context) (Reloaded, error) {
	return call[Reloaded](ctx, c, request{method: http.MethodPost, path: "reload"})
}

// SetOverride switches local_records_override until the next config load.
func (c *Client) SetOverride(ctx context.Context, on bool) (SwitchState, error) {
	return call[SwitchState](ctx, c, request{method: http.MethodPut, path: "local-records-override", body: Switch{&on}})
}

// Attach puts the XDP program on a device.
func (c *Client) Attach(ctx context.Context, device string, how Attach) (Interface, error) {
	return call[Interface](ctx, c, request{method: http.MethodPut, path: "interfaces/" + segment(device), body: how})
}

// Detach takes the XDP program off a device.
func (c *Client) Detach(ctx context.Context, device string) (Detached, error) {
	return call[Detached](ctx, c, request{method: http.MethodDelete, path: "interfaces/" + segment(device)})
}

// DetachAll takes the XDP program off every device.
func (c *Client) DetachAll(ctx context.Context) (Detached, error) {
	return call[Detached](ctx, c, request{method: http.MethodDelete, path: "interfaces"})
}

// Query resolves a question. SERVFAIL is an Answer with its Cause, not an error.
func (c *Client) Query(ctx context.Context, q Query) (Answer, error) {
	return call[Answer](ctx, c, request{method: http.MethodPost, path: "query", body: q})
}

// LookupCache returns what is cached about a name, for one type or, if that is
// empty, for all. With closest, the nearest name at or above it that has such
// records stands in for it.
func (c *Client) LookupCache(ctx context.Context, name, typ string, closest bool) ([]CacheEntry, error) {
	query := url.Values{"name": {name}, "type": {typ}, "closest": {strconv.FormatBool(closest)}}
	return call[[]CacheEntry](ctx, c, request{method: http.MethodGet, path: "cache/entries", query: query})
}

// FlushCache counts the entries that it removes.
func (c *Client) FlushCache(ctx context.Context, what Flush) (int, error) {
	return c.count(ctx, request{method: http.MethodPost, path: "cache/flush", body: what})
}

// DumpCache writes the cache in the form that LoadCache reads.
func (c *Client) DumpCache(ctx context.Context, w io.Writer) error {
	return c.copy(ctx, w, request{method: http.MethodGet, path: "cache/dump"})
}

// LoadCache adds to the cache what is still good in a dump, and counts it.
func (c *Client) LoadCache(ctx context.Context, dump io.Reader) (int, error) {
	return c.count(ctx, request{method: http.MethodPost, path: "cache/dump", body: dump})
}

// ResizeCache bounds the cache anew, until the daemon restarts or cache.size changes.
func (c *Client) ResizeCache(ctx context.Context, to Resize) (CacheStatus, error) {
	return call[CacheStatus](ctx, c, request{method: http.MethodPut, path: "cache/size", body: to})
}

// Scripts lists the scripts of the database and of the config.
func (c *Client) Scripts(ctx context.Context) ([]Script, error) {
	return call[[]Script](ctx, c, request{method: http.MethodGet, path: "scripts"})
}

// GetScript writes the source of a subdomain's script.
func (c *Client) GetScript(ctx context.Context, subdomain string, w io.Writer) error {
	return c.copy(ctx, w, request{method: http.MethodGet, path: "scripts/" + segment(subdomain)})
}

// SetScript stores a script if it compiles. Errors call it filename.
func (c *Client) SetScript(ctx context.Context, subdomain, filename string, source io.Reader) (Script, error) {
	query := url.Values{"filename": {filename}}
	return call[Script](ctx, c, request{http.MethodPut, "scripts/" + segment(subdomain), query, source})
}

// DeleteScript removes a stored script.
func (c *Client) DeleteScript(ctx context.Context, subdomain string) error {
	return c.copy(ctx, io.Discard, request{method: http.MethodDelete, path: "scripts/" + segment(subdomain)})
}

// TestScript runs a script on one question, and stores nothing.
func (c *Client) TestScript(ctx context.Context, name, typ, filename string, source io.Reader) (ScriptResult, error) {
	query := url.Values{"name": {name}, "type": {typ}, "filename": {filename}}
	return call[ScriptResult](ctx, c, request{http.MethodPost, "script-test", query, source})
}

// Zones lists the local zones of the database and of the config.
func (c *Client) Zones(ctx context.Context) ([]Zone, error) {
	return call[[]Zone](ctx, c, request{method: http.MethodGet, path: "zones"})
}

// AddZone stores a zone that does not exist yet.
func (c *Client) AddZone(ctx context.Context, zone NewZone) (Zone, error) {
	return call[Zone](ctx, c, request{method: http.MethodPost, path: "zones", body: zone})
}

// ImportZone stores a zone file in place of any zone of that name. Errors call
// it filename. An empty missing keeps that setting of the zone that is replaced.
func (c *Client) ImportZone(ctx context.Context, zone, missing, filename string, text io.Reader) (Zone, error) {
	query := url.Values{"missing": {missing}, "filename": {filename}}
	return call[Zone](ctx, c, request{http.MethodPut, "zones/" + segment(zone), query, text})
}

// ExportZone writes a zone file.
func (c *Client) ExportZone(ctx context.Context, zone string, w io.Writer) error {
	return c.copy(ctx, w, request{method: http.MethodGet, path: "zones/" + segment(zone)})
}

// DeleteZone removes a stored zone with its records.
func (c *Client) DeleteZone(ctx context.Context, zone string) error {
	return c.copy(ctx, io.Discard, request{method: http.MethodDelete, path: "zones/" + segment(zone)})
}

// Records lists the records of a zone that pass a filter.
func (c *Client) Records(ctx context.Context, zone string, filter RecordFilter) ([]Record, error) {
	return call[[]Record](ctx, c, request{method: http.MethodGet, path: recordsOf(zone), query: filter.values()})
}

// AddRecords adds all the records to a stored zone, or none.
func (c *Client) AddRecords(ctx context.Context, zone string, records NewRecords) ([]Record, error) {
	return call[[]Record](ctx, c, request{method: http.MethodPost, path: recordsOf(zone), body: records})
}

// DeleteRecords counts the records that it removes. The filter must have a Name.
func (c *Client) DeleteRecords(ctx context.Context, zone string, filter RecordFilter) (int, error) {
	return c.count(ctx, request{method: http.MethodDelete, path: recordsOf(zone), query: filter.values()})
}

func recordsOf(zone string) string { return "zones/" + segment(zone) + "/records" }

func (f RecordFilter) values() url.Values {
	return url.Values{"name": {f.Name}, "type": {f.Type}, "data": {f.Data}}
}

// Backup writes all stored data in the form that Restore reads.
func (c *Client) Backup(ctx context.Context, w io.Writer) error {
	return c.copy(ctx, w, request{method: http.MethodGet, path: "backup"})
}

// Restore replaces all stored scripts and zones by those of a backup.
func (c *Client) Restore(ctx context.Context, backup io.Reader) error {
	return c.copy(ctx, io.Discard, request{method: http.MethodPut, path: "backup", body: backup})
}
