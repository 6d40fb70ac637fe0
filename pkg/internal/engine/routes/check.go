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
	if err == nil {
		_, err = local.Build(local.Options{Zones: read.zones, Records: read.records, Override: cfg.LocalRecordsOverride})
	}
	_, listErr := CheckLists(cfg)
	errs := []error{err, listErr, dropOwnResolvers(cfg, read, own)}
	findNone := func(context.Context, string) ([]netip.Addr, error) { return nil, errors.ErrUnsupported }
	authorities := forward.Authorities{}
	for _, g := range groupsOf(cfg, read) {
		g.authorities = authorities
		errs = append(errs, prefixed(g.label, g.open(client, findNone, own, cfg.DNSSEC)))
	}
	return errors.Join(errs...)
}

// CheckZones reports whether stored zones fit with each other and with the
// config's. Under local_records_override, several may hold records for one name.
func (b *Builder) CheckZones(stored []*zonefile.Zone) error {
	current := b.Current()
	_, err := local.Build(local.Options{Zones: b.mergeZones(current.files.zones, stored), Override: current.Config.LocalRecordsOverride})
	return err
}
