package zone

import (
	"slices"

	"github.com/miekg/dns"
)

// Answer returns the zone's reply to a question, with no OPT record and no limit
// on size. With dnssec it carries signatures and proofs, as for a query with DO.
func (z *Zone) Answer(name string, qtype uint16, dnssec bool) *dns.Msg {
	return read(z, func(v *snapshot) *dns.Msg {
		a := answer{snapshot: v, msg: new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype), qtype: qtype, dnssec: dnssec}
		a.msg.MsgHdr = dns.MsgHdr{Response: true, Authoritative: true}

		var seen []string
		for name := z.owner(name); name != ""; name = a.lookUp(name) {
			if !dns.IsSubDomain(z.origin, name) || slices.Contains(seen, name) || len(seen) > maxChain {
				break
			}
			seen = append(seen, name)
		}
		return a.msg
	})
}

// maxChain ends a chain of aliases that a DNAME keeps growing.
const maxChain = 64

// An answer is a reply under construction, by the steps of RFC 6672 §3.2.
type answer struct {
	*snapshot
	msg    *dns.Msg
	qtype  uint16
	dnssec bool
}

// lookUp adds what the zone says of name. For an alias it returns the name to go on with.
func (a *answer) lookUp(name string) (next string) {
	for _, node := range descent(a.origin, name) {
		switch {
		case !a.exists(node):
			return a.expand(name, node)
		case a.isCut(node) && (node != name || a.qtype != dns.TypeDS):
			a.refer(node)
			return ""
		case node != name && a.has(node, dns.TypeDNAME):
			return a.redirect(name, node)
		}
	}
	return a.match(name, name)
}

// match answers for name from the records at node, which is name or a wildcard.
func (a *answer) match(name, node string) (next string) {
	records := a.selectAt(node)
	if len(records) == 0 && a.has(node, dns.TypeCNAME) {
		records = a.rrset(node, dns.TypeCNAME)
		next = canonical(records[0].(*dns.CNAME).Target)
	}
	if len(records) == 0 {
		a.addSOA()
		a.addProof(node)
		if node != name {
			a.addProof(name)
		}
	}
	for _, rr := range records {
		rr.Header().Name = name
	}
	a.msg.Answer = merge(a.msg.Answer, records)
	if a.qtype == dns.TypeNS {
		a.addAddresses(records, node)
	}
	return next
}

// selectAt returns the records at node that the question's type asks for.
func (a *answer) selectAt(node string) []dns.RR {
	var records []dns.RR
	for _, rrtype := range typesOf(a.nodes[node]) {
		switch a.qtype {
		case rrtype, dns.TypeANY:
			records = append(records, a.rrset(node, rrtype)...)
		case dns.TypeRRSIG:
			records = append(records, ofType(a.signed(node, rrtype), dns.TypeRRSIG)...)
		}
	}
	return records
}

// expand answers for a name that does not exist: from a wildcard, else with NXDOMAIN.
func (a *answer) expand(name, nextCloser string) (next string) {
	if wildcard := under("*", parent(nextCloser)); a.exists(wildcard) {
		next = a.match(name, wildcard)
		a.addLink(nextCloser)
		return next
	}
	a.msg.Rcode = dns.RcodeNameError
	a.addSOA()
	a.addLink(under("*", a.addProof(name)))
	return ""
}

// redirect answers for a name below the DNAME at owner.
func (a *answer) redirect(name, owner string) (next string) {
	records := a.rrset(owner, dns.TypeDNAME)
	a.msg.Answer = merge(a.msg.Answer, records)

	dname := records[0].(*dns.DNAME)
	below, target := lowerWire(name), lowerWire(dname.Target)
	wire := slices.Concat(below[:len(below)-len(lowerWire(owner))], target)
	next, _, err := dns.UnpackDomainName(wire, 0)
	if err != nil { // too long
		a.msg.Rcode = dns.RcodeYXDomain
		return ""
	}
	a.msg.Answer = append(a.msg.Answer, &dns.CNAME{Hdr: header(name, dns.TypeCNAME, dname.Hdr.Ttl), Target: next})
	if a.qtype == dns.TypeCNAME {
		return ""
	}
	return next
}

func (a *answer) refer(cut string) {
	a.msg.Authoritative = len(a.msg.Answer) > 0
	servers := a.rrset(cut, dns.TypeNS)
	a.msg.Ns = merge(a.msg.Ns, servers)
	a.addAddresses(servers, cut)
	if !a.has(cut, dns.TypeDS) {
		a.addProof(cut)
	} else if a.dnssec && !a.options.Unsigned {
		a.msg.Ns = merge(a.msg.Ns, a.signed(cut, dns.TypeDS))
	}
}

// addAddresses adds glue from below cut and addresses that are the zone's own.
// It leaves out a sibling's glue, so a server named in another zone is glueless.
func (a *answer) addAddresses(servers []dns.RR, cut string) {
	for _, rr := range ofType(servers, dns.TypeNS) {
		host := canonical(rr.(*dns.NS).Ns)
		if a.exists(host) && (dns.IsSubDomain(cut, host) || a.authoritative(host, dns.TypeA)) {
			a.msg.Extra = slices.Concat(a.msg.Extra, a.rrset(host, dns.TypeA), a.rrset(host, dns.TypeAAAA))
		}
	}
}

func (a *answer) addSOA() {
	soa := a.rrset(a.origin, dns.TypeSOA)
	for _, rr := range soa {
		rr.Header().Ttl = a.negativeTTL
	}
	a.msg.Ns = append(soa, a.msg.Ns...)
}

func (a *answer) addProof(name string) (encloser string) {
	if !a.dnssec {
		return a.origin
	}
	proof, encloser := a.prove(name)
	a.msg.Ns = merge(a.msg.Ns, proof)
	return encloser
}

func (a *answer) addLink(name string) {
	if a.dnssec {
		records, _ := a.find(name)
		a.msg.Ns = merge(a.msg.Ns, records)
	}
}

// rrset returns a copy of an RRset, with signatures if the query wants them.
func (a *answer) rrset(name string, rrtype uint16) []dns.RR {
	if a.dnssec {
		return a.signed(name, rrtype)
	}
	return copied(ofType(a.nodes[name], rrtype))
}

// merge appends the records that section lacks.
func merge(section, records []dns.RR) []dns.RR {
	for _, rr := range records {
		if !contains(section, rr) {
			section = append(section, rr)
		}
	}
	return section
}
