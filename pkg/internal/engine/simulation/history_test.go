package simulation

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

// A history is what has happened in a run. It is put into words only if the run fails.
type history struct {
	start   time.Time
	entries []entry
}

type entry struct {
	at     time.Duration
	about  string // the name in a message; "" for an event
	format string
	args   []any
}

func (h *history) add(format string, args ...any) { h.addAbout("", format, args...) }

func (h *history) addAbout(name, format string, args ...any) {
	h.entries = append(h.entries, entry{time.Since(h.start), name, format, args})
}

// tell lists all events, the latest messages, and the latest of those about the names or their ancestors.
func (h *history) tell(names []string) string {
	const latest, latestRelated = 20, 60
	var lines []string
	related := 0
	for i, e := range slices.Backward(h.entries) {
		isRelated := e.about != "" && slices.ContainsFunc(names, func(name string) bool { return dns.IsSubDomain(e.about, name) })
		if isRelated {
			related++
		}
		if e.about == "" || i >= len(h.entries)-latest || isRelated && related <= latestRelated || testing.Verbose() {
			lines = append(lines, fmt.Sprintf("%9.3f %s", e.at.Seconds(), fmt.Sprintf(e.format, e.args...)))
		}
	}
	slices.Reverse(lines)
	return strings.Join(lines, "\n")
}

// brief prints a message on one line.
type brief struct{ *dns.Msg }

func (m brief) String() string {
	text := fmt.Sprint(question{m.Question[0].Name, m.Question[0].Qtype}, ": ", dns.RcodeToString[m.Rcode])
	if m.AuthenticatedData {
		text += " AD"
	}
	if m.CheckingDisabled {
		text += " CD"
	}
	for _, rr := range slices.Concat(m.Answer, m.Ns, m.Extra) {
		switch rr := rr.(type) {
		case *dns.OPT:
		case *dns.RRSIG:
			text += fmt.Sprintf(" (signed by %s %d)", rr.SignerName, rr.KeyTag)
		case *dns.DNSKEY:
			text += fmt.Sprintf(" | %s %d DNSKEY %d", rr.Hdr.Name, rr.Hdr.Ttl, rr.KeyTag())
		default:
			text += fmt.Sprintf(" | %s %d %v %.60s", rr.Header().Name, rr.Header().Ttl, dns.Type(rr.Header().Rrtype), rdata(rr))
		}
	}
	if cause := testenv.ExtendedError(m.Msg); cause != nil {
		text += " | EDE " + cause.String()
	}
	return text
}

func (w *world) String() string {
	var text strings.Builder
	for _, z := range w.domains {
		fmt.Fprintf(&text, "%s unsigned=%v NSEC3=%+v revoked=%v, signed for %v\n", z.origin, z.options.Unsigned, z.options.NSEC3, z.revoked, z.validity)
		fmt.Fprintln(&text, "  ", strings.ReplaceAll(z.current().text, "\n", " | "))
	}
	return text.String()
}
