package simulation

import (
	"slices"
	"strings"

	"github.com/miekg/dns"
)

type question struct {
	name  string
	qtype uint16
}

func (q question) String() string { return q.name + " " + dns.Type(q.qtype).String() }

// A step is what a message says of one name: its records, an alias or a denial.
type step struct {
	question
	says string
	ttl  int64
	next string // an alias's target
}

func (st step) String() string { return st.name + " " + st.says }

// chainOf follows the aliases in a reply.
func chainOf(msg *dns.Msg, q question) (chain []step) {
	for q.name != "" && len(chain) <= maxSteps {
		st := stepOf(msg, q)
		chain, q.name = append(chain, st), st.next
	}
	return chain
}

func stepOf(msg *dns.Msg, q question) step {
	st := step{question: q}
	var data []string
	for _, rr := range msg.Answer {
		if h := rr.Header(); h.Name == q.name && (h.Rrtype == q.qtype || h.Rrtype == dns.TypeCNAME) {
			data, st.ttl = append(data, dns.Type(h.Rrtype).String()+" "+rdata(rr)), int64(h.Ttl)
			if h.Rrtype != q.qtype {
				st.next = rdata(rr)
			}
		}
	}
	if slices.Sort(data); data != nil {
		st.says = strings.Join(slices.Compact(data), ", ")
		return st
	}
	st.says = dns.RcodeToString[msg.Rcode]
	if i := slices.IndexFunc(msg.Ns, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeSOA }); i >= 0 {
		st.ttl = int64(msg.Ns[i].Header().Ttl)
	}
	return st
}

// step returns what the version says to q. It is false if that is a referral.
func (v *version) step(q question) (step, bool) {
	msg := v.Answer(q.name, q.qtype, false)
	return stepOf(msg, q), msg.Authoritative
}

// canProve is false where opt-out leaves room for an unsigned delegation: at a
// name with neither a signature nor an NSEC3 record of its own (RFC 5155 §9.2).
func (v *version) canProve(q question) bool {
	if !v.optOut {
		return true
	}
	msg := v.Answer(q.name, q.qtype, true)
	for _, rr := range msg.Answer {
		if sig, ok := rr.(*dns.RRSIG); ok {
			return int(sig.Labels) == dns.CountLabel(sig.Hdr.Name)
		}
	}
	return slices.ContainsFunc(msg.Ns, func(rr dns.RR) bool {
		nsec3, ok := rr.(*dns.NSEC3)
		return ok && strings.EqualFold(nsec3.Hdr.Name, under(dns.HashName(q.name, nsec3.Hash, nsec3.Iterations, nsec3.Salt), v.Origin()))
	})
}

// guards reports whether an unbroken chain of trust has covered q at all times.
func (w *world) guards(q question) bool {
	return !slices.ContainsFunc(w.domains, func(z *domain) bool { return z.exposed && z.holds(q.name, q.qtype) }) &&
		!slices.ContainsFunc(w.homeOf(q.name, q.qtype).versions, func(v *version) bool { return !v.canProve(q) })
}

// truth returns the present chain of q, and whether it is secure.
func (w *world) truth(q question) (chain []step, secure bool) {
	for secure = true; q.name != "" && len(chain) <= maxSteps; {
		home := w.homeOf(q.name, q.qtype)
		st, _ := home.current().step(q)
		secure = secure && home.isSecure() && home.current().canProve(q)
		chain, q.name = append(chain, st), st.next
	}
	return chain, secure
}
