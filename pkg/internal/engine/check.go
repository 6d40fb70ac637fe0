package engine

import (
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"os"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Check reports what would keep the files that cfg names from loading, and the
// upstream groups from opening: their certificates, or a server that is
// ourselves. It sends nothing.
func Check(cfg *config.Config) error {
	client, err := upstream.New(upstream.Options{IPv4: true, IPv6: true, Timeout: cfg.Timeout})
	if err != nil {
		return err
	}
	defer client.Close()
	own := ListeningOn(cfg.Listen)
	read, err := readFiles(cfg)
	if err == nil {
		_, err = local.Build(local.Options{Zones: read.zones, Records: read.records, Override: cfg.LocalRecordsOverride})
	}
	_, listErr := CheckLists(cfg)
	errs := []error{err, listErr, dropOwnResolvers(cfg, read, own)}
	findNone := func(context.Context, string) ([]netip.Addr, error) { return nil, errors.ErrUnsupported }
	for _, g := range groupsOf(cfg, read) {
		errs = append(errs, prefixed(g.label, g.open(client, findNone, own, cfg.DNSSEC)))
	}
	return errors.Join(errs...)
}

// CheckData reports what would keep an Engine that peeks from seeing all of data.db.
func CheckData(cfg *config.Config) error {
	if _, err := os.Stat(dataPath(cfg)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	data, err := store.OpenData(dataPath(cfg))
	if err != nil {
		return err
	}
	return data.Close()
}

// SearchList returns the suffixes in force, which must not be changed.
func (e *Engine) SearchList() []wire.Name { return e.current.Load().files.search.Suffixes }

// Searchable reports whether the search list may be tried on name.
func (e *Engine) Searchable(name wire.Name) bool { return e.current.Load().router.Searchable(name) }
