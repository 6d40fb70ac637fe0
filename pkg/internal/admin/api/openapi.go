package api

import (
	_ "embed"
	"encoding/json"
	"net/http"
)

// openAPI is written by "go test -run OpenAPI -update", from the routes and the types of package control.
//
//go:embed openapi.json
var openAPI json.RawMessage

func (*service) describe(*http.Request) (any, error) { return openAPI, nil }
