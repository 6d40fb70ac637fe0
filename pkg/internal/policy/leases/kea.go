package leases

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// keaColumns is the header of a memfile, which differs by family and release.
// Kea quotes nothing: it writes a comma within a value as "&#x2c".
type keaColumns []string

const (
	keaForever    = "4294967295" // a valid_lifetime
	keaAssigned   = "0"          // a state; declined, reclaimed and released are others
	keaRegistered = "4"
	keaPrefix     = "2" // a lease_type
)

func (c *keaColumns) parse(line string) (lease Lease, err error) {
	const maxColumns = 64
	row := strings.SplitN(line, ",", maxColumns)
	if row[0] == "address" {
		*c = row
		return Lease{}, nil
	} else if len(row) != len(*c) {
		return Lease{}, fmt.Errorf("%d values, where the header has %d", len(row), len(*c))
	}
	value := func(column string) string {
		if i := slices.Index(*c, column); i >= 0 {
			return strings.TrimSpace(row[i])
		}
		return ""
	}
	if value("lease_type") == keaPrefix {
		return Lease{}, nil
	}
	if lease.Expires, err = parseEpoch(value("expire")); err != nil {
		return Lease{}, err
	} else if value("valid_lifetime") == keaForever {
		lease.Expires = time.Time{}
	}
	if state := cmp.Or(value("state"), keaAssigned); (state == keaAssigned || state == keaRegistered) && value("valid_lifetime") != "0" {
		lease.Host, lease.Owner = value("hostname"), cmp.Or(value("duid"), value("hwaddr"), value("client_id"))
	}
	lease.Addr, err = parseAddr(value("address"))
	return lease, err
}
