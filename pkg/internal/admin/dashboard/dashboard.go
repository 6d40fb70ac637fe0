// Package dashboard holds the web page that shows and steers a daemon.
//
// The files in static are served as they are written: there is no build step,
// and nothing comes from another host. They hold no data; the page gets all of
// that from the API, with the token that its user enters.
package dashboard

import (
	"embed"
	"io/fs"
	"net/http"
)

//go:embed static
var files embed.FS

// Handler serves the page at "/".
func Handler() http.Handler {
	static, _ := fs.Sub(files, "static") // fails only for a malformed name
	return http.FileServerFS(static)
}
