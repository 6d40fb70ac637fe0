package routes

import (
	"context"
	"errors"
	"net/netip"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/process"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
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
	own := process.ListeningOn(cfg.Listen)
	read, err := readFiles(cfg, nil)
	others, viewsErr := viewsOf(cfg, read, &Set{View: new(View)})
	_, listErr := CheckLists(cfg)
	errs := []error{err, viewsErr, listErr, dropOwnResolvers(cfg, read, own)}
	findNone := func(context.Context, string) ([]netip.Addr, error) { return nil, errors.ErrUnsupported }
	authorities, opened := forward.Authorities{}, map[string]bool{}
	for _, view := range append([]*View{{config: cfg, files: read}}, others...) {
		if err == nil && viewsErr == nil && (view.spec == nil || view.spec.Zones != nil) {
			_, err := local.Build(local.Options{Zones: view.files.zones, Records: view.files.records, Override: cfg.LocalRecordsOverride})
			errs = append(errs, view.wrap(err))
		}
		if key := groupsKey(view.config); !opened[key] {
			opened[key] = true
			for _, g := range groupsOf(view.config, read) {
				g.authorities = authorities
				errs = append(errs, view.wrap(prefixed(g.label, g.open(client, findNone, own, cfg.DNSSEC))))
			}
		}
	}
	return errors.Join(errs...)
}

// CheckZones reports whether stored zones fit with each other and with the
// config's. Under local_records_override, several may hold records for one name.
func (b *Builder) CheckZones(stored []*zonefile.Zone) error {
	current := b.Current()
	for _, view := range current.all() {
		if view != current.View && view.spec.Zones == nil {
			continue
		}
		if _, err := local.Build(local.Options{Zones: b.mergeZones(view.files.zones, stored), Override: current.Config.LocalRecordsOverride}); err != nil {
			return view.wrap(err)
		}
	}
	return nil
}
