package api

import (
	"embed"
	"io/fs"
	"net/http"
)

// The dashboard's files are served as they are written: there is no build step,
// and nothing comes from another host. They hold no data; the page gets all of
// that from the API, with the token that its user enters.
//
//go:embed static
var dashboardFiles embed.FS

func dashboard() http.Handler {
	static, _ := fs.Sub(dashboardFiles, "static") // fails only for a malformed name
	return http.FileServerFS(static)
}
