package api

import "net/http"

// Limits on a request's body.
const (
	noBody   = 0
	jsonBody = 1 << 20
)

// A route is one operation under /api/v1. Its handler returns a download, a
// value for JSON, or nil for no content.
type route struct {
	method, path string
	handle       func(*service, *http.Request) (any, error)
	maxBody      int64
	needsDaemon  bool
}

var routes = []route{
	{http.MethodGet, "/status", (*service).status, noBody, true},
	{http.MethodPost, "/reload", (*service).reload, noBody, true},
	{http.MethodPut, "/interfaces/{device}", (*service).attach, jsonBody, true},
	{http.MethodDelete, "/interfaces/{device}", (*service).detach, noBody, true},
	{http.MethodDelete, "/interfaces", (*service).detach, noBody, true},
}
