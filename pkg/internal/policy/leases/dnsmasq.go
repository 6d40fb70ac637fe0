package leases

import (
	"errors"
	"strings"
	"time"
)

// parseDnsmasq reads "expiry MAC address name client-ID", or for IPv6 "expiry IAID address name DUID".
func parseDnsmasq(line string) (lease Lease, err error) {
	words := strings.Fields(line)
	if len(words) == 0 || words[0] == "duid" || words[0] == "vendorclass" || words[0] == "agent-info" {
		return Lease{}, nil
	} else if len(words) != 5 {
		return Lease{}, errors.New("not a lease of dnsmasq, Kea (CSV) or ISC dhcpd")
	}
	if lease.Expires, err = parseEpoch(words[0]); err != nil {
		return Lease{}, err
	} else if lease.Expires.Unix() == 0 {
		lease.Expires = time.Time{}
	}
	if lease.Addr, err = parseAddr(words[2]); lease.Addr.Is4() {
		lease.Owner = words[1]
	} else if words[4] != "*" {
		lease.Owner = words[4]
	}
	if words[3] != "*" {
		lease.Host = words[3]
	}
	return lease, err
}
