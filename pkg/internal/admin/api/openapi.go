package api

import (
	_ "embed"
	"encoding/json"
	"net/http"
)

// openAPIDocument is written by "go test -run OpenAPI -update", from the routes and the types of package control.
//
//go:embed openapi.json
var openAPIDocument json.RawMessage

func (*service) openAPI(*http.Request) (any, error) { return openAPIDocument, nil }
