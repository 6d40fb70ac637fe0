package routes

import (
	"bytes"
	"crypto/sha256"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/leases"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// nameFiles follows the lease and hosts files, which change without a reload.
type nameFiles struct {
	leases   map[string]*leases.File
	hosts    map[string]*textfile.Watched
	checked  []byte    // the fingerprint under which the leases were last checked
	expires  time.Time // when they are to be checked again; zero for never
	warned   map[string][]string
	throttle logging.Throttle
}

// warnOfNames logs the problems that were not there the last time.
func (b *Builder) warnOfNames(message, source string, problems []string) {
	n := &b.nameFiles
	if n.warned == nil {
		n.warned, n.throttle.Burst = map[string][]string{}, 20
	}
	for _, problem := range problems {
		if !slices.Contains(n.warned[source], problem) {
			n.throttle.Warn(b.Logger, message, "source", source, "cause", problem)
		}
	}
	n.warned[source] = problems
}

// readLeases reads the files of cfg that pass a test for change, and reports whether any did.
func (b *Builder) readLeases(cfg *config.Config, test func(*textfile.Watched) bool) (changed bool) {
	files := map[string]*leases.File{}
	for _, source := range cfg.DHCPLeases {
		if files[source.File] != nil {
			continue
		}
		file := b.nameFiles.leases[source.File]
		if file == nil {
			file = leases.NewFile(source.File)
		}
		if files[source.File] = file; file.Outdated(test) {
			b.warnOfNames("can't read all of a lease file", source.File, file.Read())
			changed = true
		}
	}
	b.nameFiles.leases = files
	return changed
}

// leaseTable gives out the names that no view of s has a use for.
func (b *Builder) leaseTable(s *Set) *leases.Table {
	var sources []leases.Source
	for _, source := range s.Config.DHCPLeases {
		sources = append(sources, leases.Source{Leases: b.nameFiles.leases[source.File].Leases(), Domain: wire.MustName(source.Domain)})
	}
	data, apexes := map[*local.Data]bool{}, map[wire.Name]bool{}
	for _, view := range s.all() {
		data[view.Router.Local] = true
		for _, g := range view.upstreams.groups {
			apexes[g.apex()] = true
		}
	}
	all := slices.Collect(maps.Keys(data))
	var previous *leases.Table
	if old := b.Current(); old != nil {
		previous = old.leases
	}
	table := leases.NewTable(sources, previous, func(name wire.Name) bool {
		return apexes[name] || s.Router.Scripts.Covers(name) || slices.ContainsFunc(all, func(d *local.Data) bool { return d.Holds(name) })
	}, time.Now())
	b.warnOfNames("the name of a lease is not served", "dhcp_leases", table.Refused)
	return table
}

// nameClients gives a Set whose routers are made its leases and the names of its clients.
func (b *Builder) nameClients(s *Set) {
	b.readLeases(s.Config, (*textfile.Watched).Changed)
	s.leases, s.clientNames = b.leaseTable(s), map[netip.Addr]string{}
	b.nameFiles.checked = nil
	for _, view := range s.all() {
		view.Router.Leases = s.leases.Records
	}
	for addr, name := range s.Config.ClientNames {
		s.clientNames[netip.MustParseAddr(addr).WithZone("").Unmap()] = name
	}
}

// Identify returns a client's view, which is empty while there are no views, and its name, if it has one.
func (s *Set) Identify(client wire.Client) (viewName, name string) {
	router := s.Views.Of(client)
	if s.Views.Several() {
		viewName = router.ViewName
	}
	addr := client.Addr.Addr().WithZone("").Unmap()
	if name, ok := s.clientNames[addr]; ok {
		return viewName, name
	}
	for _, view := range [...]*View{s.Numbered(router.View), s.View} {
		for _, path := range view.config.HostsFiles {
			if name, ok := view.files.hosts[path].names[addr]; ok {
				return viewName, name
			}
		}
	}
	if leased, ok := s.leases.NameOf(addr); ok {
		name = strings.TrimSuffix(leased.String(), ".")
	}
	return viewName, name
}

// PollNames returns a Set with the present leases and hosts files, or nil if the one in force has them.
func (b *Builder) PollNames(stored func() (store.Contents, error)) (*Set, error) {
	old := b.Current()
	hosts := b.pollHosts(old)
	if !b.pollLeases(old) && len(hosts) == 0 {
		return nil, nil
	}
	contents, err := stored()
	if err != nil {
		return nil, err
	}
	next := old.clone(old.Config)
	var joined memo[*files]
	for _, view := range next.all() {
		if !slices.ContainsFunc(view.config.HostsFiles, func(path string) bool { return hosts[path].names != nil }) {
			continue
		}
		read := *view.files
		own, err := joined.get([2]any{read.recordsSource, hashOf(view.config.HostsFiles)}, func() (*files, error) {
			own := &files{hosts: maps.Clone(read.hosts)}
			maps.Copy(own.hosts, hosts)
			return own, own.joinRecords(view.config, &read)
		})
		if err != nil {
			b.warnOfNames("a hosts file is left as it was", "hosts_files", []string{view.wrap(err).Error()})
			continue
		}
		read.hosts, read.records, read.recordsSource = own.hosts, own.records, own.recordsSource
		view.files = &read
	}
	return next, b.route(next, contents)
}

// pollLeases reports whether other names are to be served. Most changes of a file are renewals, which change none.
func (b *Builder) pollLeases(s *Set) bool {
	n := &b.nameFiles
	if len(s.Config.DHCPLeases) == 0 {
		return false
	}
	changed, fingerprint := b.readLeases(s.Config, (*textfile.Watched).Due), s.AnswerFingerprint() // which follows edits of zones
	if !changed && bytes.Equal(fingerprint, n.checked) && (n.expires.IsZero() || time.Now().Before(n.expires)) {
		return false
	}
	table := b.leaseTable(s)
	if !table.Equal(s.leases) {
		n.checked = nil
		return true
	}
	n.checked, n.expires = fingerprint, table.Expires
	return false
}

// pollHosts returns the hosts files that have changed. Unlike a reload, it has nobody to
// refuse a bad line to, so it skips it.
func (b *Builder) pollHosts(s *Set) map[string]hostsFile {
	watched, changed := map[string]*textfile.Watched{}, map[string]hostsFile{}
	for _, view := range s.all() {
		for _, path := range view.config.HostsFiles {
			if watched[path] != nil {
				continue
			}
			old, file := view.files.hosts[path], b.nameFiles.hosts[path]
			if file == nil {
				file = &old.watched
			}
			if watched[path] = file; !file.Due() {
				continue
			}
			text, err := file.Read(textfile.Large)
			if err == nil && sha256.Sum256(text) != old.source && !file.Torn() {
				var read hostsFile
				if read, err = parseHosts(text, *file); read.names != nil { // else it is no text at all
					changed[path] = read
				}
			}
			var problems []string
			if err != nil {
				problems = strings.Split(err.Error(), "\n")
			}
			b.warnOfNames("can't read all of a hosts file", path, problems)
		}
	}
	b.nameFiles.hosts = watched
	return changed
}
