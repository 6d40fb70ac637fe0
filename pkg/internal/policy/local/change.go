package local

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// Affected returns names, none within another, whose subtrees hold every name
// that a change gives another answer.
func Affected(c *zonefile.Change) []wire.Name {
	var names []wire.Name
	classes := c.New.Classes()
	if !slices.Equal(c.Old.Classes(), classes) {
		names = append(names, c.Zone.Name)
	}
	for _, record := range slices.Concat(c.Deleted, c.Added) {
		owner := record.Owner()
		top := owner
		for name := owner; name.Below(c.Zone.Name); name = name.Parent() {
			if c.Old.Exists(record.Class(), name) != c.New.Exists(record.Class(), name) {
				top = name
			}
		}
		if top != c.Zone.Name && top.Label() == "*" {
			top = top.Parent()
		}
		names = append(names, top)
	}
	slices.SortFunc(names, wire.Compare)
	highest := names[:0]
	for _, name := range names {
		if len(highest) == 0 || !name.Within(highest[len(highest)-1]) {
			highest = append(highest, name)
		}
	}
	return highest
}

// OutdatedBy reports whether a change touches what Build works out ahead: classes,
// delegations with their glue, or overrides. All else shows in d as it is committed.
func (d *Data) OutdatedBy(c *zonefile.Change) bool {
	return !slices.Equal(c.Old.Classes(), c.New.Classes()) ||
		slices.ContainsFunc(slices.Concat(c.Deleted, c.Added), func(record zonefile.Record) bool {
			switch owner, typ := record.Owner(), record.Type(); {
			case !owner.Within(c.Zone.Name):
				return d.override
			case typ == wire.TypeNS:
				return owner != c.Zone.Name
			case typ == wire.TypeDNAME: // it hides the delegations below it
				return slices.ContainsFunc(c.New.Cuts(), func(cut wire.Name) bool { return cut.Below(owner) })
			default:
				return (typ == wire.TypeA || typ == wire.TypeAAAA) && d.servers[owner]
			}
		})
}
