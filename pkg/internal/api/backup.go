package api

import (
	"bytes"
	"io"
	"net/http"
)

func (s *service) backup(*http.Request) (any, error) { return download(s.engine.Backup), nil }

func (s *service) restore(r *http.Request) (any, error) {
	backup, err := io.ReadAll(r.Body) // first, so that a slow sender holds up no other change
	if err != nil {
		return nil, err
	}
	return nil, s.engine.Restore(bytes.NewReader(backup))
}
