package api

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/script"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func (s *service) listScripts(*http.Request) (any, error) {
	found, err := s.engine.Data.Scripts()
	scripts := make([]control.Script, len(found))
	for i, one := range found {
		scripts[i] = control.Script{Subdomain: one.Name.String(), File: one.File, Active: one.Active, Size: len(one.Source)}
	}
	return scripts, err
}

func (s *service) getScript(_ *http.Request, name wire.Name) (any, error) {
	scripts, err := s.engine.Data.Scripts()
	if err != nil {
		return nil, err
	}
	at := slices.IndexFunc(scripts, func(one edit.Script) bool { return one.Name == name })
	if at < 0 {
		return nil, fmt.Errorf("script for %s %w", name, store.ErrNotFound)
	}
	return download(func(w io.Writer) error {
		_, err := w.Write(scripts[at].Source)
		return err
	}), nil
}

func (s *service) setScript(r *http.Request, name wire.Name) (any, error) {
	filename, source, err := upload(r, name.String())
	if err != nil {
		return nil, err
	}
	if source, err = textfile.Decode(source); err != nil { // so that it is shown and edited as UTF-8
		return nil, fmt.Errorf("script %s: %w", filename, err)
	} else if len(source) == 0 { // as from a pipe whose writer has failed
		return nil, fmt.Errorf("%s is empty, so the script for %s stays as it is", filename, name)
	}
	active, err := s.engine.Data.SetScript(name, filename, source)
	return control.Script{Subdomain: name.String(), Active: active, Size: len(source)}, err
}

func (s *service) deleteScript(_ *http.Request, name wire.Name) (any, error) {
	return nil, s.engine.Data.DeleteScript(name)
}

func (s *service) testScript(r *http.Request) (any, error) {
	q, err := parseQuestion(r.URL.Query().Get("name"), r.URL.Query().Get("type"))
	if err != nil {
		return nil, err
	}
	filename, source, err := upload(r, "script")
	if err != nil {
		return nil, err
	}
	program, err := script.Compile(filename, source)
	if err != nil {
		return nil, err
	}
	sets, answered, err := program.Run(r.Context(), q, s.engine.Config().Scripting.Timeout)
	return control.ScriptResult{Answered: answered, Records: recordsOf(RRs(sets, q.Type, true))}, err
}

// upload reads a request whose body is a file, with the name that errors are to call it.
func upload(r *http.Request, unnamed string) (filename string, content []byte, err error) {
	content, err = io.ReadAll(r.Body)
	return cmp.Or(r.URL.Query().Get("filename"), unnamed), content, err
}
