package config

import (
	"fmt"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gaissmai/bart"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A View gives some clients settings of their own. Those that are nil are the top
// level's; Config.InView puts the two together.
type View struct {
	Name      string         `json:"name"`
	Clients   []netip.Prefix `json:"clients"`
	ClientIDs []string       `json:"client_ids"` // letter case plays no part

	Blocking  ViewBlocking  `json:"blocking"`
	RateLimit ViewRateLimit `json:"rate_limit"`

	ForwardZones *map[string]Group `json:"forward_zones"`
	ForwardRules *[]ForwardRule    `json:"forward_rules"`
	StubZones    *map[string]Group `json:"stub_zones"`
	Search       *[]string         `json:"search" as:"name"`

	Zones        *map[string]Zone `json:"zones"`
	LocalRecords *[]string        `json:"local_records"`
	HostsFiles   *[]string        `json:"hosts_files" as:"path"`

	DNS64            *DNS64 `json:"dns64"`
	RebindProtection *bool  `json:"rebind_protection"`
}

// ViewBlocking is a View's part of Blocking.
type ViewBlocking struct {
	Lists    *[]string      `json:"lists" as:"source"`
	Allow    *[]string      `json:"allow" as:"name"`
	RPZ      *[]string      `json:"rpz" as:"source"`
	Response *string        `json:"response"`
	Refresh  *time.Duration `json:"refresh"`
}

// ViewRateLimit is a View's part of RateLimit.
type ViewRateLimit struct {
	Enabled          *bool    `json:"enabled"`
	QueriesPerSecond *float64 `json:"queries_per_second"`
	Burst            *int     `json:"burst"`
}

const (
	// DefaultView is the name of the top level as a view.
	DefaultView = "default"

	maxViews        = 255
	maxViewPrefixes = 16_000 // each makes two of the kernel's 32,768 ranges
)

// InView returns the settings of a view's clients. It shares memory with c and v, and has no Views.
func (c *Config) InView(v *View) *Config {
	in := *c
	in.Views = nil
	overlay(reflect.ValueOf(&in).Elem(), reflect.ValueOf(v).Elem())
	if v.Search != nil {
		in.SetSearch(*v.Search...)
	}
	return &in
}

// overlay copies what a view sets to the fields of the same names.
func overlay(top, view reflect.Value) {
	for field, value := range view.Fields() {
		switch {
		case value.Kind() == reflect.Struct:
			overlay(top.FieldByName(field.Name), value)
		case value.Kind() == reflect.Pointer && !value.IsNil():
			top.FieldByName(field.Name).Set(value.Elem())
		}
	}
}

// own returns a config with nothing but the view's own groups.
func (v *View) own() *Config { return new(Config).InView(v) }

var (
	viewName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9_.-]{0,62}$`)
)

// checkViews adds to the problems of the top level, which it does not repeat for each view.
func (c *Config) checkViews(f *findings) {
	if len(c.Views) > maxViews {
		f.addf("views", "has %d views, and the limit is %d", len(c.Views), maxViews)
		return
	}
	inherited, firstAt, prefixes := slices.Clone(*f), map[any]string{}, 0
	once := func(key, what string, value any) {
		if first, seen := firstAt[[2]any{what, value}]; seen {
			*f = append(*f, finding{key: key, text: fmt.Sprintf("the %s %v is taken already", what, value), other: first})
		} else {
			firstAt[[2]any{what, value}] = key
		}
	}
	for i := range c.Views {
		view, key := &c.Views[i], indexKey("views", i)
		switch {
		case strings.EqualFold(view.Name, DefaultView):
			f.addf(fieldKey(key, "name"), "%q is the top level's own name; choose another", view.Name)
		case !viewName.MatchString(view.Name):
			f.addf(fieldKey(key, "name"), "a view needs a name of up to 63 letters, digits and _ . -, not %q", view.Name)
		default:
			once(fieldKey(key, "name"), "name", strings.ToLower(view.Name))
		}
		for j, prefix := range view.Clients {
			if prefixes++; !prefix.IsValid() {
				f.addf(indexKey(fieldKey(key, "clients"), j), "needs a prefix")
			} else {
				once(indexKey(fieldKey(key, "clients"), j), "prefix", prefix.Masked())
			}
		}
		for j, id := range view.ClientIDs {
			if !wire.IsClientID(id) {
				f.addf(indexKey(fieldKey(key, "client_ids"), j), "%q can't be a label of a host name; use up to 63 letters, digits and -", id)
			} else {
				once(indexKey(fieldKey(key, "client_ids"), j), "ID", strings.ToLower(id))
			}
		}
		for _, problem := range c.checkView(view) {
			if !slices.Contains(inherited, problem) {
				problem.key = fieldKey(key, problem.key)
				*f = append(*f, problem)
			}
		}
	}
	if prefixes > maxViewPrefixes {
		f.addf("views", "their clients are %d prefixes, and the limit is %d; merge those that are neighbours", prefixes, maxViewPrefixes)
	}
}

func (c *Config) checkView(view *View) (f findings) {
	in := c.InView(view)
	if view.ForwardZones != nil || view.ForwardRules != nil || view.StubZones != nil {
		in.checkGroups(&f)
	}
	view.own().checkLocalData(&f)
	checkNames(&f, "search", in.Search)
	in.Blocking.check(&f)
	in.RateLimit.check(&f)
	in.DNS64.check(&f)
	return f
}

func (d *decoder) warnOfUnusedViews(c *Config) {
	var anyAllowed bart.Lite
	for _, rule := range c.Allow {
		if !rule.Deny {
			anyAllowed.Insert(rule.Prefix)
		}
	}
	for i, view := range c.Views {
		key := indexKey("views", i)
		if len(view.Clients)+len(view.ClientIDs) == 0 {
			d.warnings.addf(key, `no client is in this view until it has "clients" or "client_ids"`)
		}
		if j := slices.IndexFunc(view.Clients, func(p netip.Prefix) bool { return !anyAllowed.OverlapsPrefix(p) }); j >= 0 {
			d.warnings.addf(indexKey(fieldKey(key, "clients"), j), `%s is not served, as it lies outside "allow"`, view.Clients[j])
		}
	}
}
