package scrub

import (
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Referral names the servers of a zone.
type Referral struct {
	NS    wire.RRset
	Glue  []wire.RRset // addresses of those servers, where the sender has a say in them
	Proof []wire.RRset // the zone's DS set, or the NSEC or NSEC3 records that deny it
}

// referral finds the highest cut between the server's zone and the name asked.
func (r reading) referral(q wire.Question) *Referral {
	var ns *wire.RRset
	for i := range r.Authority {
		set := &r.Authority[i]
		if set.Type == wire.TypeNS && len(set.Data) > 0 && q.Name.Within(set.Name) && set.Name.Below(r.zone) &&
			(ns == nil || len(set.Name) < len(ns.Name)) {
			ns = set
		}
	}
	if ns == nil {
		return nil
	}
	referral := r.servers(ns)
	if ds := records(r.Authority, ns.Name, wire.TypeDS); ds != nil {
		referral.Proof = []wire.RRset{*ds}
	} else {
		referral.Proof = r.appendProofs(nil)
	}
	return referral
}

// OwnServers returns what a server of zone says, in its answer or beside it, of
// who serves apex. It is nil if the server says nothing.
func OwnServers(msg *wire.Message, apex, zone wire.Name) *Referral {
	for _, section := range [...][]wire.RRset{msg.Answer, msg.Authority} {
		if ns := records(section, apex, wire.TypeNS); ns != nil {
			return reading{msg, zone}.servers(ns)
		}
	}
	return nil
}

func (r reading) servers(ns *wire.RRset) *Referral {
	referral := &Referral{NS: wire.NewRRset(ns.Name, wire.TypeNS, ns.TTL, ns.Data...)}
	hosts := ns.Targets()
	for _, set := range r.Additional {
		isAddress := set.Type == wire.TypeA || set.Type == wire.TypeAAAA
		if isAddress && len(set.Data) > 0 && set.Name.Within(r.zone) && slices.Contains(hosts, set.Name) {
			set.Sigs = nil
			referral.Glue = append(referral.Glue, set)
		}
	}
	return referral
}
