package api

import (
	"bytes"
	"encoding"
	"encoding/json"
	"flag"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
)

var update = flag.Bool("update", false, "rewrite openapi.json")

type (
	object = map[string]any
	file   []byte           // a body that is not JSON
	lines  control.LogBatch // a stream of them
)

// An operation describes a route. Its params are "name: meaning".
type operation struct {
	id, summary   string
	body, success any
	params        []string
}

var (
	filenameParam = "filename: what errors call the body; no file is opened"
	recordParams  = []string{"name: relative to the zone, unless it ends in a dot", "type: such as A", "data: needs name and type"}
)

var operations = map[string]operation{
	"GET /status":                  {"status", "Describe the daemon", nil, control.Status{}, nil},
	"POST /reload":                 {"reload", "Read the config anew", nil, control.Reloaded{}, nil},
	"PUT /interfaces/{device}":     {"attach", "Put the XDP program on a device", control.Attach{}, control.Interface{}, nil},
	"DELETE /interfaces/{device}":  {"detach", "Take the XDP program off a device", nil, control.Detached{}, nil},
	"DELETE /interfaces":           {"detachAll", "Take the XDP program off every device", nil, control.Detached{}, nil},
	"POST /query":                  {"query", "Resolve or trace a name", control.Query{}, control.Answer{}, nil},
	"GET /local-records-override":  {"override", "Read local_records_override", nil, control.SwitchState{}, nil},
	"PUT /local-records-override":  {"setOverride", "Switch local_records_override until the next config load", control.Switch{}, control.SwitchState{}, nil},
	"GET /openapi.json":            {"describe", "Get this document", nil, object{}, nil},
	"GET /stats":                   {"stats", "Get the totals and the busiest rows", nil, control.Stats{}, []string{"limit: rows of each table; 10 by default"}},
	"GET /stats/series":            {"series", "Get counts and latency over time", nil, control.Series{}, []string{"seconds: the span; up to 600, the default, a point a second, else one a minute"}},
	"GET /log":                     {"followLog", "Follow the query log, a batch a line", nil, lines{}, []string{"limit: send at most ten batches a second, of so many entries"}},
	"GET /limited-clients":         {"limitedClients", "List the clients that are over their rate", nil, []control.LimitedClient{}, nil},
	"GET /cache/entries":           {"lookupCache", "Show what is cached about a name", nil, []control.CacheEntry{}, []string{"name: required", "type: all by default", "closest: true for the nearest name at or above it that has such records"}},
	"POST /cache/flush":            {"flushCache", "Forget a name or a subtree", control.Flush{}, control.Count{}, nil},
	"GET /cache/dump":              {"dumpCache", "Download the cache", nil, file{}, nil},
	"POST /cache/dump":             {"loadCache", "Add what is still good in a dump", file{}, control.Count{}, nil},
	"PUT /cache/size":              {"resizeCache", "Bound the cache anew", control.Resize{}, control.CacheStatus{}, nil},
	"GET /ntas":                    {"listNTAs", "List the negative trust anchors", nil, []control.NTA{}, nil},
	"PUT /ntas/{name}":             {"addNTA", "Stop validating a zone for a while", control.NewNTA{}, control.NTA{}, nil},
	"DELETE /ntas/{name}":          {"deleteNTA", "Validate a zone again", nil, nil, nil},
	"GET /scripts":                 {"listScripts", "List the scripts", nil, []control.Script{}, nil},
	"GET /scripts/{name}":          {"getScript", "Get a script's source", nil, file{}, nil},
	"PUT /scripts/{name}":          {"setScript", "Compile and store a script", file{}, control.Script{}, []string{filenameParam}},
	"DELETE /scripts/{name}":       {"deleteScript", "Remove a stored script", nil, nil, nil},
	"POST /script-test":            {"testScript", "Run a script on one question, and store nothing", file{}, control.ScriptResult{}, []string{"name: required", "type: A by default", filenameParam}},
	"GET /zones":                   {"listZones", "List the local zones", nil, []control.Zone{}, nil},
	"POST /zones":                  {"addZone", "Store a new zone", control.NewZone{}, control.Zone{}, nil},
	"GET /zones/{name}":            {"exportZone", "Get a zone file", nil, file{}, nil},
	"PUT /zones/{name}":            {"importZone", "Store a zone file in place of any zone of that name", file{}, control.Zone{}, []string{"missing: nxdomain or nodata", filenameParam}},
	"DELETE /zones/{name}":         {"deleteZone", "Remove a stored zone", nil, nil, nil},
	"GET /zones/{name}/records":    {"listRecords", "List a zone's records", nil, []control.Record{}, recordParams},
	"POST /zones/{name}/records":   {"addRecords", "Add all the records, or none", control.NewRecords{}, []control.Record{}, nil},
	"DELETE /zones/{name}/records": {"deleteRecords", "Remove records of one name", nil, control.Count{}, recordParams},
	"GET /backup":                  {"backup", "Download all stored data", nil, file{}, nil},
	"PUT /backup":                  {"restore", "Replace all stored scripts and zones", file{}, nil, nil},
}

func TestOpenAPIFileMatchesTheRoutesAndTypes(t *testing.T) {
	types, paths, unused := schemas{}, map[string]object{}, maps.Clone(operations)
	for _, rt := range routes {
		op, ok := operations[rt.method+" "+rt.path]
		if !ok || (op.body == nil) != (rt.maxBody == noBody) {
			t.Errorf("%s %s is not described, or its body is not", rt.method, rt.path)
		}
		delete(unused, rt.method+" "+rt.path)
		if paths[rt.path] == nil {
			paths[rt.path] = object{}
		}
		paths[rt.path][strings.ToLower(rt.method)] = types.operation(rt.path, op)
	}
	if len(unused) > 0 {
		t.Errorf("described, but no route: %v", slices.Sorted(maps.Keys(unused)))
	}
	refusal := object{"description": "A refusal, with its reason", "content": types.content(control.Error{})}
	want, err := json.MarshalIndent(object{
		"openapi": "3.1.0", "info": object{"title": "shortstop", "version": "1"},
		"servers": []object{{"url": "/api/v1"}}, "security": []object{{"token": []string{}}}, "paths": paths,
		"components": object{
			"schemas": types, "responses": object{"Refusal": refusal},
			"securitySchemes": object{"token": object{"type": "http", "scheme": "bearer", "description": "The control socket needs none"}},
		},
	}, "", " ")
	if want = append(want, '\n'); err == nil && *update {
		err = os.WriteFile("openapi.json", want, 0o644)
	} else if !bytes.Equal(openAPIDocument, want) {
		t.Error("openapi.json is out of date; run: go test ./pkg/internal/admin/api -run OpenAPI -update")
	}
	testenv.Check(t, err)
}

// schemas gathers the named types that operations refer to.
type schemas map[string]object

func (s schemas) operation(path string, op operation) object {
	responses := object{"default": object{"$ref": "#/components/responses/Refusal"}}
	if op.success == nil {
		responses["204"] = object{"description": "Done"}
	} else {
		responses["200"] = object{"description": "Done", "content": s.content(op.success)}
	}
	described := object{"operationId": op.id, "summary": op.summary, "responses": responses}
	if op.body != nil {
		described["requestBody"] = object{"content": s.content(op.body)}
	}
	var params []object
	for _, match := range regexp.MustCompile(`\{(\w+)\}`).FindAllStringSubmatch(path, -1) {
		params = append(params, object{"in": "path", "name": match[1], "required": true, "schema": object{"type": "string"}})
	}
	for _, param := range op.params {
		name, meaning, _ := strings.Cut(param, ": ")
		params = append(params, object{"in": "query", "name": name, "description": meaning, "schema": object{"type": "string"}})
	}
	if params != nil {
		described["parameters"] = params
	}
	return described
}

func (s schemas) content(body any) object {
	switch body.(type) {
	case file:
		return object{"application/octet-stream": object{}}
	case lines:
		return object{"application/x-ndjson": object{"schema": s.of(reflect.TypeFor[control.LogBatch]())}}
	}
	return object{"application/json": object{"schema": s.of(reflect.TypeOf(body))}}
}

func (s schemas) of(t reflect.Type) object {
	switch value := reflect.Zero(t); {
	case t.Kind() == reflect.Pointer:
		return s.of(t.Elem())
	case t == reflect.TypeFor[time.Time]():
		return object{"type": "string", "format": "date-time"}
	case t.Kind() == reflect.String, t.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return object{"type": "string"}
	case t.Kind() == reflect.Bool:
		return object{"type": "boolean"}
	case value.CanInt(), value.CanUint():
		return object{"type": "integer"}
	case value.CanFloat():
		return object{"type": "number"}
	case t.Kind() == reflect.Slice:
		return object{"type": "array", "items": s.of(t.Elem())}
	case t.Kind() == reflect.Map:
		return object{"type": "object", "additionalProperties": s.of(t.Elem())}
	case t.Kind() == reflect.Interface:
		return object{}
	}
	properties := object{}
	for _, field := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && name != "-" {
			properties[name] = s.of(field.Type)
		}
	}
	s[t.Name()] = object{"type": "object", "properties": properties}
	return object{"$ref": "#/components/schemas/" + t.Name()}
}
