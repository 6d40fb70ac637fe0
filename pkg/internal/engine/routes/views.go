package routes

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// A View is the part of a Set that serves one view's clients.
type View struct {
	Router *route.Router
	Terms  TermsTable

	name      string
	number    wire.View
	stepsIn   wire.View    // the number under which its own steps are filed
	spec      *config.View // nil for the default
	config    *config.Config
	files     *files
	upstreams *upstreams
}

// StepsIn returns the number under which the view's resolver files its steps:
// that of the first view with the same upstreams, or AllViews for the default's.
func (v *View) StepsIn() wire.View { return v.stepsIn }

// Spec returns the view's part of the config, or nil for the default view.
func (v *View) Spec() *config.View { return v.spec }

func (v *View) wrap(err error) error {
	if v.spec == nil {
		return err
	}
	return prefixed("view "+v.name, err)
}

// all returns the default view, and then the others.
func (s *Set) all() []*View { return append([]*View{s.View}, s.others...) }

// Others returns the views beside the default, which must not be changed.
func (s *Set) Others() []*View { return s.others }

// Named returns the view of a name, or nil.
func (s *Set) Named(name string) *View {
	for _, view := range s.all() {
		if strings.EqualFold(view.name, name) {
			return view
		}
	}
	return nil
}

// Numbered returns the view of a number. One that no view has stands for the default.
func (s *Set) Numbered(number wire.View) *View {
	if i := slices.IndexFunc(s.others, func(v *View) bool { return v.number == number }); i >= 0 {
		return s.others[i]
	}
	return s.View
}

// ServedBy names the views that use the step for q which is filed under a number. It is nil if there are no views.
func (s *Set) ServedBy(stepsIn wire.View, q wire.Question) (names []string) {
	for _, view := range s.all() {
		own := view.stepsIn != wire.AllViews && (stepsIn == view.stepsIn || !view.Router.Resolver.IsCommon(q))
		if s.Views.Several() && (own && stepsIn == view.stepsIn || !own && stepsIn == wire.AllViews) {
			names = append(names, view.name)
		}
	}
	return names
}

// LocalOutdatedBy reports whether an edit of a zone calls for new routes in any view.
func (s *Set) LocalOutdatedBy(change *zonefile.Change) bool {
	return slices.ContainsFunc(s.Views.All(), func(r *route.Router) bool { return r.Local.OutdatedBy(change) })
}

// viewsOf returns the views of cfg in the order of their names, with their files.
// Views that name the same files share what is made of them.
func viewsOf(cfg *config.Config, top *files, old *Set) (all []*View, err error) {
	var zones, records memo[*files]
	for i := range cfg.Views {
		spec := &cfg.Views[i]
		view := &View{name: spec.Name, spec: spec, config: cfg.InView(spec), files: new(*top)}
		previous, read := cmp.Or(cmp.Or(old.Named(spec.Name), old.View).files, top), view.files
		if spec.Zones != nil {
			own, zonesErr := zones.get(hashOf(*spec.Zones), func() (*files, error) {
				own := new(files)
				return own, own.readZones(view.config, previous)
			})
			read.zones, read.zoneSources, err = own.zones, own.zoneSources, errors.Join(err, view.wrap(zonesErr))
		}
		if spec.LocalRecords != nil || spec.HostsFiles != nil {
			own, recordsErr := records.get(fmt.Sprintf("%q %q", view.config.LocalRecords, view.config.HostsFiles), func() (*files, error) {
				own := new(files)
				return own, own.readRecords(view.config, previous)
			})
			read.hosts, read.records, read.recordsSource, err = own.hosts, own.records, own.recordsSource, errors.Join(err, view.wrap(recordsErr))
		}
		read.setSearch(view.config)
		all = append(all, view)
	}
	slices.SortFunc(all, func(a, b *View) int { return cmp.Compare(a.name, b.name) })
	return all, err
}

// openViews gives next its views beside the default, with their files and groups.
func (b *Builder) openViews(next, old *Set) (err error) {
	if next.others, err = viewsOf(next.Config, next.files, old); err != nil {
		return err
	}
	opened, authorities := memo[*upstreams]{groupsKey(next.Config): next.upstreams}, forward.Authorities{}
	for _, view := range next.others {
		view.upstreams, err = opened.get(groupsKey(view.config), func() (*upstreams, error) {
			ups := *next.upstreams
			ups.groups = groupsOf(view.config, view.files)
			known := slices.Concat(next.upstreams.groups, cmp.Or(old.Named(view.name), old.View).upstreams.groups)
			return &ups, b.openGroups(&ups, known, authorities, next.Config.DNSSEC)
		})
		if err != nil {
			return view.wrap(err)
		}
	}
	return number(next.others, old.others)
}

func groupsKey(cfg *config.Config) string {
	return hashOf(cfg.ForwardZones, cfg.ForwardRules, cfg.StubZones)
}

// number keeps the numbers of the old views, and gives none of those to a new one:
// the kernel has the old clients a moment longer. New numbers follow from the names,
// so that a restart most often finds its entries in cache.db and in the kernel.
func number(views, old []*View) error {
	const count = int(wire.LastView - wire.DefaultView)
	byName, taken := map[string]wire.View{}, map[wire.View]bool{}
	for _, view := range old {
		byName[view.name], taken[view.number] = view.number, true
	}
	for _, view := range views {
		if view.number = byName[view.name]; view.number != 0 {
			continue
		} else if len(taken) == count {
			return fmt.Errorf("views: the old and the new ones together are more than %d; remove views in one reload, and add others in the next", count)
		}
		for at := int(crc32.ChecksumIEEE([]byte(view.name)) % uint32(count)); view.number == 0 || taken[view.number]; at++ {
			view.number = wire.DefaultView + 1 + wire.View(at%count)
		}
		taken[view.number] = true
	}
	return nil
}
