package api

import (
	"net/http"
)

func (s *service) backup(*http.Request) (any, error) { return download(s.engine.Data.Backup), nil }

func (s *service) restore(r *http.Request) (any, error) { return nil, s.engine.Data.Restore(r.Body) }
