package config

const defaultNdots = 1

// SetSearch sets a search list that replaces ResolvConf's, even if it is empty.
func (c *Config) SetSearch(suffixes ...string) {
	c.Search, c.emptySearch = suffixes, len(suffixes) == 0
}

// SearchConfigured reports whether Search replaces the list of ResolvConf.
func (c *Config) SearchConfigured() bool { return c.emptySearch || len(c.Search) > 0 }

// SetNdots sets an Ndots that replaces ResolvConf's, even if it is the default.
func (c *Config) SetNdots(ndots int) {
	c.Ndots, c.ndotsConfigured = ndots, true
}

// NdotsConfigured reports whether Ndots replaces that of ResolvConf: it was
// chosen, or the search list was.
func (c *Config) NdotsConfigured() bool {
	return c.ndotsConfigured || c.Ndots != defaultNdots || c.SearchConfigured()
}

// isUnset reports whether a key of section must be written as null, since its
// value would load as a choice.
func isUnset(section any, key string) bool {
	c, ok := section.(Config)
	return ok && (key == "search" && !c.SearchConfigured() || key == "ndots" && !c.NdotsConfigured())
}
