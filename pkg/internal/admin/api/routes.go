package api

import (
	_ "embed"
	"encoding/json"
	"net/http"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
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

	headerTimeout   = 10 * time.Second
	idleTimeout     = time.Minute
	transferTimeout = 10 * time.Minute // for a body, or a reply over TCP
	drainTimeout    = 10 * time.Second // for the rest of a body that was refused
)

// A handler returns a download, a stream's http.Handler, a value for JSON, or nil for no content.
type handler func(*service, *http.Request) (any, error)

// withName passes on the path's {name}, in which "@" is the root.
func withName(handle func(*service, *http.Request, wire.Name) (any, error)) handler {
	return func(s *service, r *http.Request) (any, error) {
		if r.PathValue("name") == "@" {
			return handle(s, r, wire.Root)
		}
		name, err := wire.ParseName(r.PathValue("name"))
		if err != nil {
			return nil, err
		}
		return handle(s, r, name)
	}
}

// withBody passes on the request's JSON.
func withBody[T any](handle func(*service, *http.Request, T) (any, error)) handler {
	return func(s *service, r *http.Request) (any, error) {
		body, err := decode[T](r)
		if err != nil {
			return nil, err
		}
		return handle(s, r, body)
	}
}

// A route is one operation under /api/v1.
type route struct {
	method, path string
	handle       handler
	maxBody      int64
	needsDaemon  bool
}

var routes = []route{
	{http.MethodGet, "/status", (*service).status, noBody, true},
	{http.MethodPost, "/reload", (*service).reload, noBody, true},
	{http.MethodPut, "/interfaces/{device}", withBody((*service).attach), smallBody, true},
	{http.MethodDelete, "/interfaces/{device}", (*service).detach, noBody, true},
	{http.MethodDelete, "/interfaces", (*service).detach, noBody, true},
	{http.MethodPost, "/query", withBody((*service).query), smallBody, false},
	{http.MethodGet, "/local-records-override", (*service).override, noBody, true},
	{http.MethodPut, "/local-records-override", withBody((*service).setOverride), smallBody, true},
	{http.MethodGet, "/openapi.json", (*service).openAPI, noBody, false},

	{http.MethodGet, "/stats", (*service).stats, noBody, false},
	{http.MethodGet, "/stats/series", (*service).series, noBody, false},
	{http.MethodGet, "/log", (*service).followLog, noBody, true},
	{http.MethodGet, "/limited-clients", (*service).limitedClients, noBody, true},

	{http.MethodGet, "/cache/entries", (*service).lookupCache, noBody, false},
	{http.MethodPost, "/cache/flush", withBody((*service).flushCache), smallBody, false},
	{http.MethodGet, "/cache/dump", (*service).dumpCache, noBody, false},
	{http.MethodPost, "/cache/dump", (*service).loadCache, dumpBody, false},
	{http.MethodPut, "/cache/size", withBody((*service).resizeCache), smallBody, true},

	{http.MethodGet, "/ntas", (*service).listNTAs, noBody, false},
	{http.MethodPut, "/ntas/{name}", withName((*service).addNTA), smallBody, false},
	{http.MethodDelete, "/ntas/{name}", withName((*service).deleteNTA), noBody, false},

	{http.MethodGet, "/scripts", (*service).listScripts, noBody, false},
	{http.MethodGet, "/scripts/{name}", withName((*service).getScript), noBody, false},
	{http.MethodPut, "/scripts/{name}", withName((*service).setScript), smallBody, false},
	{http.MethodDelete, "/scripts/{name}", withName((*service).deleteScript), noBody, false},
	{http.MethodPost, "/script-test", (*service).testScript, smallBody, false},

	{http.MethodGet, "/zones", (*service).listZones, noBody, false},
	{http.MethodPost, "/zones", withBody((*service).addZone), smallBody, false},
	{http.MethodGet, "/zones/{name}", withName((*service).exportZone), noBody, false},
	{http.MethodPut, "/zones/{name}", withName((*service).importZone), zoneBody, false},
	{http.MethodDelete, "/zones/{name}", withName((*service).deleteZone), noBody, false},
	{http.MethodGet, "/zones/{name}/records", withName((*service).listRecords), noBody, false},
	{http.MethodPost, "/zones/{name}/records", withName((*service).addRecords), smallBody, false},
	{http.MethodDelete, "/zones/{name}/records", withName((*service).deleteRecords), noBody, false},

	{http.MethodGet, "/backup", (*service).backup, noBody, false},
	{http.MethodPut, "/backup", (*service).restore, backupBody, false},
}

// openAPIDocument is written by "go test -run OpenAPI -update", from the routes and the types of package control.
//
//go:embed openapi.json
var openAPIDocument json.RawMessage

func (*service) openAPI(*http.Request) (any, error) { return openAPIDocument, nil }
