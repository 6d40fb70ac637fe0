package config

import (
	"maps"
	"slices"
	"strings"
)

// A groupRef is an upstream group with its place in the configuration.
type groupRef struct {
	Group
	key   string
	zone  string // of a rule: the name that it matches, or matches below
	stub  bool
	rule  bool
	store func(Group) // replaces the group in the Config
}

// allGroupRefs is groupRefs with the groups of the views.
func (c *Config) allGroupRefs() []groupRef {
	refs := c.groupRefs()
	for i := range c.Views {
		for _, ref := range c.Views[i].own().groupRefs() {
			ref.key = fieldKey(indexKey("views", i), ref.key)
			refs = append(refs, ref)
		}
	}
	return refs
}

// groupRefs lists copies of the groups of the top level.
func (c *Config) groupRefs() []groupRef {
	var refs []groupRef
	addZones := func(key string, zones map[string]Group, stub bool) {
		for _, zone := range slices.Sorted(maps.Keys(zones)) {
			refs = append(refs, groupRef{
				Group: zones[zone], key: entryKey(key, zone), zone: zone, stub: stub,
				store: func(g Group) { zones[zone] = g },
			})
		}
	}
	addZones("forward_zones", c.ForwardZones, false)
	addZones("stub_zones", c.StubZones, true)
	for i, rule := range c.ForwardRules {
		zone := strings.TrimPrefix(rule.Match, "*.")
		if rule.Match == "*." {
			zone = "."
		}
		refs = append(refs, groupRef{
			Group: rule.Group, key: indexKey("forward_rules", i), zone: zone, rule: true,
			store: func(g Group) { c.ForwardRules[i].Group = g },
		})
	}
	return refs
}

func (s groupRef) field(name string) string { return fieldKey(s.key, name) }
