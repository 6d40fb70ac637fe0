package config

import (
	"maps"
	"slices"
	"time"
)

// A CacheRule takes the place of the cache's settings in one zone. Start from
// Cache.Rule: a loaded one has those values where the file gives none.
type CacheRule struct {
	MinTTL         time.Duration `json:"min_ttl"`
	MaxTTL         time.Duration `json:"max_ttl"`
	MaxNegativeTTL time.Duration `json:"max_negative_ttl"`
	StaleMax       time.Duration `json:"stale_max"`
}

// Rule returns what holds for the names under no rule.
func (c Cache) Rule() CacheRule { return CacheRule{c.MinTTL, c.MaxTTL, c.MaxNegativeTTL, c.StaleMax} }

// inheritCacheRules lets an inherited bound yield to one that the rule sets.
func (d *decoder) inheritCacheRules(c *Cache) {
	for zone, rule := range c.Rules {
		inherit := func(key string, setting *time.Duration, value time.Duration) {
			if !d.has(fieldKey(entryKey("cache.rules", zone), key)) {
				*setting = value
			}
		}
		inherit("max_ttl", &rule.MaxTTL, max(c.MaxTTL, min(rule.MinTTL, maxTTL).Truncate(time.Second)))
		inherit("min_ttl", &rule.MinTTL, max(0, min(c.MinTTL, rule.MaxTTL.Truncate(time.Second))))
		inherit("max_negative_ttl", &rule.MaxNegativeTTL, c.MaxNegativeTTL)
		inherit("stale_max", &rule.StaleMax, c.StaleMax)
		c.Rules[zone] = rule
	}
}

func (c Cache) checkRules(f *findings) {
	before := len(*f)
	if c.Rule().check(f, "cache"); len(*f) > before {
		return // the rules would repeat what they have inherited
	}
	for _, zone := range slices.Sorted(maps.Keys(c.Rules)) {
		checkName(f, entryKey("cache.rules", zone), zone)
		c.Rules[zone].check(f, entryKey("cache.rules", zone))
	}
}

func (r CacheRule) check(f *findings, parent string) {
	minKey, maxKey := fieldKey(parent, "min_ttl"), fieldKey(parent, "max_ttl")
	minOK, maxOK := checkTTL(f, minKey, r.MinTTL), checkTTL(f, maxKey, r.MaxTTL)
	if minOK && maxOK && r.MinTTL > r.MaxTTL {
		f.addf(minKey, "%v is above %s, %v", fileForm(r.MinTTL), maxKey, fileForm(r.MaxTTL))
	}
	checkTTL(f, fieldKey(parent, "max_negative_ttl"), r.MaxNegativeTTL)
	if r.StaleMax != Unlimited && (r.StaleMax < 0 || r.StaleMax > maxTTL) {
		f.addf(fieldKey(parent, "stale_max"), "must be from 0 to %v, or -1 for no limit, not %v", fileForm(maxTTL), fileForm(r.StaleMax))
	}
}
