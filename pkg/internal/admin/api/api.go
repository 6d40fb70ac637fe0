// Package api serves the control API, whose types and client are in package
// control. The daemon serves it on its socket and, behind a token, at
// http.listen; a command that finds no daemon serves it to itself.
package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// A Daemon is what stands around a running Engine.
type Daemon interface {
	Status() control.Status
	Reload() (control.Reloaded, error)
	Attach(device, mode string) (control.Interface, error)
	// Detach takes the program off a device, or off all if the name is empty.
	Detach(device string) (detached []string, err error)
}

type service struct {
	engine *engine.Engine
	daemon Daemon
	// serving ends when the server shuts down, which would else wait for streams.
	serving context.Context
	uploads chan struct{} // one token for each large upload under way
}

// NewServer returns a server of the API. Without a daemon, it refuses the calls that need one.
func NewServer(e *engine.Engine, daemon Daemon) *http.Server {
	serving, stop := context.WithCancel(context.Background())
	s := &service{e, daemon, serving, make(chan struct{}, maxUploads)}
	mux := http.NewServeMux()
	server := &http.Server{Handler: mux, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout}
	conns := limitConnections(server)
	for _, rt := range routes {
		mux.HandleFunc(rt.method+" /api/v1"+rt.path, func(w http.ResponseWriter, r *http.Request) {
			conns.protect(r)
			if result, err := s.serve(rt, w, r); err != nil {
				writeError(w, r, err)
			} else {
				writeResult(w, r, result)
			}
		})
	}
	server.RegisterOnShutdown(stop)
	return server
}

// serve holds a request to its limits, and hands it to its route.
func (s *service) serve(rt route, w http.ResponseWriter, r *http.Request) (any, error) {
	if rt.needsDaemon && s.daemon == nil {
		return nil, &control.Error{Status: http.StatusServiceUnavailable, Message: "no daemon is running"}
	}
	// URL.Query would drop a bad parameter, and so widen what a DELETE matches.
	if _, err := url.ParseQuery(r.URL.RawQuery); err != nil {
		return nil, fmt.Errorf("read the parameters: %w", err)
	}
	if rt.maxBody != noBody && r.ContentLength > rt.maxBody {
		return nil, &http.MaxBytesError{Limit: rt.maxBody}
	}
	if rt.maxBody > smallBody {
		select {
		case s.uploads <- struct{}{}:
			defer func() { <-s.uploads }()
		default:
			return nil, &control.Error{Status: http.StatusServiceUnavailable, Message: fmt.Sprintf("%d uploads are under way; try again when one has ended", maxUploads)}
		}
	}
	// Without a body, a read deadline would only cut the live log off.
	if r.ContentLength != 0 {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(transferTimeout)) // if it fails, any shorter one stays
	}
	limited := *r
	limited.Body = http.MaxBytesReader(w, r.Body, rt.maxBody)
	return rt.handle(s, &limited)
}

// A download is a result that is a file, not JSON.
type download func(io.Writer) error

func writeResult(w http.ResponseWriter, r *http.Request, result any) {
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
			writeError(w, r, err)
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
	text, _ := json.Marshal(body) // no type of package control can fail
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(text)+1))
	w.WriteHeader(status)
	_, _ = w.Write(append(text, '\n')) // it fails only if the client has gone
}

// writeError answers at once, however much of the body is still to come.
func writeError(w http.ResponseWriter, r *http.Request, err error) {
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		err = &control.Error{Status: http.StatusRequestEntityTooLarge, Message: fmt.Sprintf("the input is larger than the limit of %d bytes", tooLarge.Limit)}
	}
	if r.ContentLength != 0 {
		w.Header().Set("Connection", "close")
	}
	writeJSON(w, statusOf(err), control.Error{Message: err.Error()})
	if r.ContentLength != 0 && !errors.Is(err, os.ErrDeadlineExceeded) {
		drain(w, r)
	}
}

// drain lets a client that is still sending see the reply, and not a broken pipe.
func drain(w http.ResponseWriter, r *http.Request) {
	conn := http.NewResponseController(w)
	if errors.Join(conn.EnableFullDuplex(), conn.SetReadDeadline(time.Now().Add(drainTimeout))) != nil {
		return
	}
	if conn.Flush() == nil {
		_, _ = io.Copy(io.Discard, r.Body)
	}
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
	case isDisk, errors.Is(err, edit.ErrNotOpen):
		return http.StatusInternalServerError
	}
	return http.StatusBadRequest
}

// decode reads a request's JSON. No body at all stands for the zero value.
func decode[T any](r *http.Request) (body T, err error) {
	text, err := io.ReadAll(r.Body)
	if err == nil {
		text, err = textfile.Decode(text)
	}
	if err == nil && len(bytes.TrimSpace(text)) > 0 {
		decoder := json.NewDecoder(bytes.NewReader(text))
		decoder.DisallowUnknownFields()
		if err = decoder.Decode(&body); err == nil && len(bytes.TrimSpace(text[decoder.InputOffset():])) > 0 {
			err = errors.New("there is more after its JSON value")
		}
	}
	if err != nil {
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
