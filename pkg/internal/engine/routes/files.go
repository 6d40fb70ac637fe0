package routes

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// files is the data that a config holds or names, as of its last load.
type files struct {
	zones         []*zonefile.Zone // in canonical order
	zoneSources   map[wire.Name]digest
	hosts         map[string]hostsFile
	records       *local.Records // of local_records and hosts
	recordsSource digest
	scripts       map[wire.Name]*scriptFile
	resolvers     []netip.AddrPort // of resolv_conf
	search        forward.Search
}

// readFiles reports the problems of all files at once. It parses no zone or hosts file
// again that previous, which may be nil, holds with the same content.
func readFiles(cfg *config.Config, previous *files) (*files, error) {
	var read files
	var err error
	if previous == nil {
		previous = new(files)
	}
	errs := []error{read.readZones(cfg, previous), read.readRecords(cfg, previous)}
	if cfg.Scripting.Enabled {
		read.scripts, err = readScripts(cfg.Scripting.Files)
		errs = append(errs, err)
	}
	if cfg.ResolvConf != "" {
		read.resolvers, read.search, err = forward.ReadResolvConf(cfg.ResolvConf)
		errs = append(errs, prefixed("resolv_conf", err))
	}
	read.setSearch(cfg)
	return &read, errors.Join(errs...)
}

// setSearch lays the settings of cfg over those of resolv_conf.
func (f *files) setSearch(cfg *config.Config) {
	if cfg.NdotsConfigured() {
		f.search.Ndots = cfg.Ndots
	}
	if cfg.SearchConfigured() {
		f.search.Suffixes = nil
		for _, suffix := range cfg.Search {
			f.search.Suffixes = append(f.search.Suffixes, wire.MustName(suffix))
		}
	}
}

func prefixed(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", what, err)
}
