package api

import (
	"net/http"

	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
)

func (s *service) backup(*http.Request) (any, error) { return download(s.engine.Data.Backup), nil }

func (s *service) restore(r *http.Request) (any, error) {
	backup, err := store.ReceiveBackup(r.Body) // first, so that a slow sender holds up no other change
	if err != nil {
		return nil, err
	}
	return nil, s.engine.Data.Restore(backup)
}
