package simulation

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

// The promises of docs/resolution.md. The model takes no value from the resolver's code.
const (
	maxSteps           = 17 // 16 aliases and their target
	maxWait            = 10 * time.Second
	maxUpstreamQueries = 200
	staleTTL           = 30
)

var errLate = fmt.Errorf("no reply within %v", maxWait)

// A model knows what the zones have published and what has reached the
// resolver, and says from that alone whether a reply is allowed.
type model struct {
	*world
	settings
	honest   bool // no server says anything false
	receipts map[string]receipt
	flushes  []flush
}

// A receipt is when a record last reached the resolver, and the latest end of its TTL.
type receipt struct {
	received time.Time
	end      int64
}

type flush struct {
	name    string
	subtree bool
	at      time.Time
}

// A reply is a message for a client, at the moment that it arrives.
type reply struct {
	*dns.Msg
	question
	asked time.Time
}

func (r reply) notes(codes ...uint16) bool {
	cause := testenv.ExtendedError(r.Msg)
	return cause != nil && slices.Contains(codes, cause.InfoCode)
}

func (r reply) isStale() bool {
	return r.notes(dns.ExtendedErrorCodeStaleAnswer, dns.ExtendedErrorCodeStaleNXDOMAINAnswer)
}

// receiptKey files all expansions of a wildcard together, since one may stand for another (RFC 8198).
func receiptKey(rr dns.RR) string {
	owner := rr.Header().Name
	return fmt.Sprint(owner[max(strings.Index(owner, ".wild."), 0):], rr.Header().Rrtype, " ", rdata(rr))
}

func (m *model) received(from *server, msg *dns.Msg) {
	now := time.Now()
	for _, rr := range slices.Concat(msg.Answer, msg.Ns) {
		if key := receiptKey(rr); from.hasSayIn(rr.Header().Name) {
			m.receipts[key] = receipt{now, max(m.receipts[key].end, now.Unix()+min(int64(rr.Header().Ttl), m.maxTTL))}
		}
	}
}

// check holds a reply to the rules that apply whatever the servers do.
func (m *model) check(r reply) error {
	if r.Rcode == dns.RcodeServerFailure {
		if len(r.Answer)+len(r.Ns) > 0 || testenv.ExtendedError(r.Msg) == nil {
			return errors.New("SERVFAIL must have a cause and no records")
		}
		return nil
	}
	for _, rr := range slices.Concat(r.Answer, r.Ns) {
		if err := m.checkRecord(r, rr); err != nil {
			return fmt.Errorf("%v: %w", rr, err)
		}
	}
	allGuarded := !r.CheckingDisabled
	for _, st := range chainOf(r.Msg, r.question) {
		guarded := !r.CheckingDisabled && m.guards(st.question)
		if (r.AuthenticatedData || guarded || m.honest) && !m.published(r, st) {
			return fmt.Errorf("%v: no version of its zone that may still be in use says %q with a TTL of %d", st.question, st.says, st.ttl)
		}
		allGuarded = allGuarded && guarded
	}
	if allGuarded && !r.AuthenticatedData && !r.isStale() {
		return errors.New("every step is signed, but AD is not set")
	}
	return nil
}

func (m *model) checkRecord(r reply, rr dns.RR) error {
	h := rr.Header()
	if sig, ok := rr.(*dns.RRSIG); ok && r.AuthenticatedData && !r.endsBy(int64(sig.Expiration), int64(h.Ttl), 0) {
		return errors.New("it is served as secure past its date")
	}
	if h.Rrtype == dns.TypeRRSIG || h.Rrtype == dns.TypeCNAME && strings.Contains(h.Name, ".moved.") {
		return nil // the one goes with its set, and the other is made from a DNAME
	}
	receipt, ok := m.receipts[receiptKey(rr)]
	switch {
	case r.AuthenticatedData && isForged(rr):
		return errors.New("it is forged, and served as secure")
	case !ok:
		return errors.New("no server with a say in that name has sent it")
	case !r.endsBy(receipt.end, int64(h.Ttl), m.staleMax):
		return fmt.Errorf("its TTL ends in %d s", receipt.end-time.Now().Unix())
	case h.Name == r.name && h.Rrtype == r.qtype && m.flushed(h.Name, receipt.received, r.asked):
		return errors.New("it has been flushed")
	}
	return nil
}

// endsBy reports whether data that runs out at end may be in the reply with that TTL.
func (r reply) endsBy(end, ttl, staleMax int64) bool {
	now := time.Now().Unix()
	// What was good when a resolution took it up is good for its reply. Bogus data,
	// which CD lets through, is held as long as a failure (RFC 4035 §4.7).
	if (time.Since(r.asked) > 0 || r.CheckingDisabled && !r.AuthenticatedData) && (ttl == 0 || r.isStale() && ttl == staleTTL) {
		now -= int64(maxWait.Seconds())
	}
	return now+ttl <= end || r.isStale() && ttl == staleTTL && now <= end+staleMax
}

// published reports whether a zone has said st, and sent it lately enough.
func (m *model) published(r reply, st step) bool {
	for _, z := range m.domains {
		if !z.holds(st.name, st.qtype) {
			continue
		}
		for _, v := range slices.Backward(z.versions) {
			own, ok := v.step(st.question)
			end := v.lastSent.Add(maxWait).Unix() + own.ttl // the reply may have been slow to arrive
			if ok && own.says == st.says && r.endsBy(end, st.ttl, m.staleMax) && (!r.AuthenticatedData || r.endsBy(v.signedUntil.Unix(), st.ttl, 0)) {
				return true
			}
		}
	}
	return false
}

func (m *model) flushed(name string, after, before time.Time) bool {
	return slices.ContainsFunc(m.flushes, func(f flush) bool {
		return f.at.After(after) && f.at.Before(before) && (f.name == name || f.subtree && dns.IsSubDomain(f.name, name))
	})
}

// checkRecovered is for when the servers have behaved for a minute. The data may be old.
func (m *model) checkRecovered(r reply) error {
	isLoop := r.notes(dns.ExtendedErrorCodeOther) && strings.Contains(testenv.ExtendedError(r.Msg).ExtraText, "CNAME links")
	if r.isStale() || r.Rcode == dns.RcodeServerFailure && !isLoop {
		return errors.New("the servers are back, but the name is not")
	}
	return nil
}

// checkSettled is for when the servers have behaved, and nothing has changed, for the longest TTL.
func (m *model) checkSettled(r reply) error {
	want, secure := m.truth(r.question)
	if len(want) > maxSteps {
		want, secure = []step{{says: "SERVFAIL"}}, false
	}
	// Signing anew changes the SOA's serial.
	same := func(a, b step) bool {
		return a.says == b.says || strings.HasPrefix(a.says, "SOA") && strings.HasPrefix(b.says, "SOA")
	}
	if !slices.EqualFunc(chainOf(r.Msg, r.question), want, same) || r.AuthenticatedData != secure {
		return fmt.Errorf("want %+v with AD=%v", want, secure)
	}
	return m.checkRecovered(r)
}
