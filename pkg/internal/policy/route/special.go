package route

import (
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// specialZonesApply reports whether a special zone comes before up, the upstream of name.
func (r *Router) specialZonesApply(name wire.Name, up *resolve.Upstream) bool {
	upstreams := &r.Resolver.Upstreams
	return r.SpecialZones && (upstreams.IsRoot(up) || local.NeverForwarded(name) && up == upstreams.For(anyName))
}

// Searchable is false for a name that must not reach other servers with a
// suffix either. A host may still be called "onion".
func (r *Router) Searchable(name wire.Name) bool {
	return !r.SpecialZones || !local.NeverForwarded(name.Parent())
}
