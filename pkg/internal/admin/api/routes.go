package api

import (
	"net/http"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// Limits on a request's body.
const (
	noBody     = 0
	smallBody  = int64(textfile.Small)
	zoneBody   = int64(textfile.Large)
	backupBody = 1 << 30
	dumpBody   = 4 << 30

	// maxUploads is how many bodies that may be larger than smallBody are held at once.
	maxUploads = 4

	transferTimeout = 10 * time.Minute // for a body, or a reply over TCP
	drainTimeout    = 10 * time.Second // for the rest of a body that was refused
)

// A route is one operation under /api/v1. Its handler returns a download, a
// stream's http.Handler, a value for JSON, or nil for no content.
type route struct {
	method, path string
	handle       func(*service, *http.Request) (any, error)
	maxBody      int64
	needsDaemon  bool
}

var routes = []route{
	{http.MethodGet, "/status", (*service).status, noBody, true},
	{http.MethodPost, "/reload", (*service).reload, noBody, true},
	{http.MethodPut, "/interfaces/{device}", (*service).attach, smallBody, true},
	{http.MethodDelete, "/interfaces/{device}", (*service).detach, noBody, true},
	{http.MethodDelete, "/interfaces", (*service).detach, noBody, true},
	{http.MethodPost, "/query", (*service).query, smallBody, false},
	{http.MethodGet, "/local-records-override", (*service).override, noBody, true},
	{http.MethodPut, "/local-records-override", (*service).setOverride, smallBody, true},
	{http.MethodGet, "/openapi.json", (*service).openAPI, noBody, false},

	{http.MethodGet, "/stats", (*service).stats, noBody, false},
	{http.MethodGet, "/stats/series", (*service).series, noBody, false},
	{http.MethodGet, "/log", (*service).followLog, noBody, true},
	{http.MethodGet, "/limited-clients", (*service).limitedClients, noBody, true},

	{http.MethodGet, "/cache/entries", (*service).lookupCache, noBody, false},
	{http.MethodPost, "/cache/flush", (*service).flushCache, smallBody, false},
	{http.MethodGet, "/cache/dump", (*service).dumpCache, noBody, false},
	{http.MethodPost, "/cache/dump", (*service).loadCache, dumpBody, false},
	{http.MethodPut, "/cache/size", (*service).resizeCache, smallBody, true},

	{http.MethodGet, "/scripts", (*service).listScripts, noBody, false},
	{http.MethodGet, "/scripts/{name}", (*service).getScript, noBody, false},
	{http.MethodPut, "/scripts/{name}", (*service).setScript, smallBody, false},
	{http.MethodDelete, "/scripts/{name}", (*service).deleteScript, noBody, false},
	{http.MethodPost, "/script-test", (*service).testScript, smallBody, false},

	{http.MethodGet, "/zones", (*service).listZones, noBody, false},
	{http.MethodPost, "/zones", (*service).addZone, smallBody, false},
	{http.MethodGet, "/zones/{name}", (*service).exportZone, noBody, false},
	{http.MethodPut, "/zones/{name}", (*service).importZone, zoneBody, false},
	{http.MethodDelete, "/zones/{name}", (*service).deleteZone, noBody, false},
	{http.MethodGet, "/zones/{name}/records", (*service).listRecords, noBody, false},
	{http.MethodPost, "/zones/{name}/records", (*service).addRecords, smallBody, false},
	{http.MethodDelete, "/zones/{name}/records", (*service).deleteRecords, noBody, false},

	{http.MethodGet, "/backup", (*service).backup, noBody, false},
	{http.MethodPut, "/backup", (*service).restore, backupBody, false},
}
