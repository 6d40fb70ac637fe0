// Package api serves the control API, whose types and client are in package
// control. The daemon serves it on its socket and, behind a token, at
// http.listen; a command that finds no daemon serves it to itself.
package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/store"
)

// A Daemon is what stands around a running Engine.
type Daemon interface {
	Status() control.Status
	Reload() (warnings []string, err error)
	Attach(device, mode string) (control.Interface, error)
	// Detach takes the program off a device, or off all if the name is empty.
	Detach(device string) (detached []string, err error)
}

type service struct {
	engine *engine.Engine
	daemon Daemon
	// serving ends when the server shuts down, which would else wait for streams.
	serving context.Context
}

// NewServer returns a server of the API. Without a daemon, it refuses the calls that need one.
func NewServer(e *engine.Engine, daemon Daemon) *http.Server {
	serving, stop := context.WithCancel(context.Background())
	s := &service{e, daemon, serving}
	mux := http.NewServeMux()
	for _, rt := range routes {
		mux.HandleFunc(rt.method+" /api/v1"+rt.path, func(w http.ResponseWriter, r *http.Request) {
			r.Body = http.MaxBytesReader(w, r.Body, rt.maxBody)
			result, err := s.serve(rt, r)
			if err != nil {
				refuse(w, r, err)
			} else {
				reply(w, r, result)
			}
		})
	}
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
	server.RegisterOnShutdown(stop)
	return server
}

func (s *service) serve(rt route, r *http.Request) (any, error) {
	if rt.needsDaemon && s.daemon == nil {
		return nil, &control.Error{Status: http.StatusServiceUnavailable, Message: "no daemon is running"}
	}
	return rt.handle(s, r)
}

// A download is a result that is a file, not JSON.
type download func(io.Writer) error

func reply(w http.ResponseWriter, r *http.Request, result any) {
	switch result := result.(type) {
	case nil:
		w.WriteHeader(http.StatusNoContent)
	case http.Handler:
		result.ServeHTTP(w, r)
	case download:
		w.Header().Set("Content-Type", "application/octet-stream")
		out := &watchedWriter{Writer: w}
		if err := result(out); err != nil && out.used {
			panic(http.ErrAbortHandler) // so that the client can't take a part for the whole
		} else if err != nil {
			refuse(w, r, err)
		}
	default:
		writeJSON(w, http.StatusOK, result)
	}
}

type watchedWriter struct {
	io.Writer
	used bool
}

func (w *watchedWriter) Write(p []byte) (int, error) {
	w.used = true
	return w.Writer.Write(p)
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the client has gone
}

func refuse(w http.ResponseWriter, r *http.Request, err error) {
	// A client that is still sending would see a broken pipe in place of the reason.
	_, _ = io.Copy(io.Discard, r.Body)
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		err = &control.Error{Status: http.StatusRequestEntityTooLarge, Message: fmt.Sprintf("the input is larger than the limit of %d bytes", tooLarge.Limit)}
	}
	writeJSON(w, statusOf(err), control.Error{Message: err.Error()})
}

// statusOf lays the blame on the request unless the error shows otherwise.
func statusOf(err error) int {
	if refusal, ok := errors.AsType[*control.Error](err); ok {
		return refusal.Status
	}
	_, isDisk := errors.AsType[*fs.PathError](err)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, store.ErrExists):
		return http.StatusConflict
	case isDisk, errors.Is(err, engine.ErrNoData):
		return http.StatusInternalServerError
	}
	return http.StatusBadRequest
}

// decode reads a request's JSON. No body at all stands for the zero value.
func decode[T any](r *http.Request) (body T, err error) {
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&body); err != nil && !errors.Is(err, io.EOF) {
		return body, fmt.Errorf("read the request: %w", err)
	}
	return body, nil
}

// list makes an empty list [] in JSON, not null.
func list[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}
