package querylog

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Source says where an answer came from.
type Source uint8

// The sources.
const (
	Kernel   Source = iota
	Cache           // the daemon's
	Upstream        // it waited for another server, whether or not that answered
	Local           // local data, a script, a block list or a failed check
)

func (s Source) String() string { return [...]string{"kernel", "cache", "upstream", "local"}[s] }

// An Event is one reply to a client.
type Event struct {
	Client  wire.Client
	Query   []byte // nil if it is not known
	Reply   []byte // from the kernel, one with TC stands for a reply whose records are not known
	Source  Source
	Route   wire.Route
	Server  netip.AddrPort // who was the last to be asked for it, if any
	Elapsed time.Duration  // 0 for a reply that was ready at once

	View, ClientName string // the Recorder fills them in

	sent time.Time
}

// Bounds on what one reply adds to its line.
const (
	maxAnswers = 8
	maxTextLen = 256
)

func (e *Event) entry() control.LogEntry {
	entry := control.LogEntry{
		Time: e.sent.UTC(), Source: e.Source.String(), Upstream: e.Server, Millis: float64(e.Elapsed.Microseconds()) / 1000,
		Client: e.Client.Addr.Addr(), Port: e.Client.Addr.Port(), Transport: e.Client.Transport.String(),
		View: e.View, ClientName: printable(e.ClientName),
	}
	summary := Summarise(e.Reply)
	if name, typ, ok := Question(e.Reply); ok {
		entry.Name, entry.Type = name.String(), typ.String()
	}
	summary.Truncated = summary.Truncated && e.Source != Kernel
	stale := false
	if msg, err := wire.ParseReply(e.Reply); err == nil {
		summary.Rcode = msg.Rcode // with the bits that EDNS adds
		entry.Answers, entry.TTL = answersOf(msg)
		if cause := msg.Cause; cause != nil {
			entry.Cause = printable(cause.Error())
			stale = cause.Code.IsStale()
		}
	}
	entry.Result, entry.Tag = summary.String(), e.tag(summary, stale)
	return entry
}

var routeTags = map[wire.Route]string{
	wire.RouteScript: "SCRIPT", wire.RouteLocal: "AUTH", wire.RouteRule: "RULE",
	wire.RouteForwardZone: "FWDZ", wire.RouteForward: "FWD", wire.RouteIterate: "ITER",
}

func (e *Event) tag(reply Summary, stale bool) string {
	route, routed := routeTags[e.Route]
	switch {
	case e.Source == Kernel:
		return "XDP"
	case e.Route == wire.RouteBlock:
		return "BLOCK"
	case stale:
		return "STALE"
	case !routed && reply.Rcode == wire.ServFail:
		return "FAIL"
	case !routed && e.Source == Cache:
		return "CACHE" // the answer was evicted before its route could be read
	case !routed:
		return "REJECT"
	case reply.NoData || reply.Rcode == wire.NXDomain:
		return "NEG:" + route
	case e.Source == Cache:
		return "CACHE:" + route
	}
	return route
}

// answersOf describes the set at the end of the chain.
func answersOf(msg *wire.Message) (answers []string, ttl uint32) {
	if len(msg.Answer) == 0 {
		return nil, 0
	}
	set := msg.Answer[len(msg.Answer)-1]
	set.Data, set.Sigs = set.Data[:min(len(set.Data), maxAnswers)], nil
	for _, rr := range set.RRs() {
		const dataField = 4 // after owner, TTL, class and type
		fields := strings.SplitN(rr.String(), "\t", dataField+1)
		answers = append(answers, printable(fields[len(fields)-1]))
	}
	return answers, set.TTL
}

// printable cuts long text short, and escapes as a zone file does each byte that
// could end a line or drive a terminal.
func printable(text string) string {
	if len(text) > maxTextLen {
		text = text[:maxTextLen] + "..."
	}
	safe := make([]byte, 0, len(text))
	for _, b := range []byte(text) {
		if b < ' ' || b > '~' {
			safe = fmt.Appendf(safe, `\%03d`, b)
		} else {
			safe = append(safe, b)
		}
	}
	return string(safe)
}

// AppendLine appends an entry in the text format.
func AppendLine(dst []byte, e *control.LogEntry) []byte {
	question := "-"
	if e.Name == "." {
		question = ". " + e.Type
	} else if e.Name != "" {
		question = strings.TrimSuffix(e.Name, ".") + " " + e.Type
	}
	dst = e.Time.AppendFormat(dst, "2006-01-02T15:04:05.000Z07:00")
	dst = fmt.Appendf(dst, " %s %s [%s] %s", netip.AddrPortFrom(e.Client, e.Port), e.Transport, e.Tag, question)
	if e.Upstream.IsValid() {
		dst = e.Upstream.AppendTo(append(dst, " via "...))
	}
	if e.Millis > 0 {
		dst = append(strconv.AppendFloat(append(dst, " ("...), e.Millis, 'f', -1, 64), "ms)"...)
	}
	if e.Result == wire.NoError.String() && len(e.Answers) > 0 {
		dst = fmt.Appendf(dst, " → %s (TTL: %d)", strings.Join(e.Answers, ", "), e.TTL)
	} else {
		dst = append(append(dst, " → "...), e.Result...)
	}
	if strings.HasPrefix(e.Tag, "NEG:") && e.Source == Cache.String() {
		dst = append(dst, " (cached)"...)
	}
	if e.Cause != "" {
		dst = append(append(append(dst, " ("...), e.Cause...), ')')
	}
	if e.View != "" {
		dst = append(append(dst, " view="...), e.View...)
	}
	if e.ClientName != "" { // last, since a configured one may hold spaces
		dst = append(append(dst, " client_name="...), e.ClientName...)
	}
	return dst
}

// A Summary is what the header of a reply says of its result.
type Summary struct {
	Rcode     wire.Rcode
	NoData    bool // NOERROR with no answer
	Truncated bool
}

// Summarise reads the header of a reply of ours.
func Summarise(reply []byte) Summary {
	flags, answers := wire.Flags(binary.BigEndian.Uint16(reply[2:])), binary.BigEndian.Uint16(reply[6:])
	const rcodeBits = 0xF
	return Summary{Rcode: wire.Rcode(flags & rcodeBits), NoData: flags&(wire.TC|rcodeBits) == 0 && answers == 0, Truncated: flags.Has(wire.TC)}
}

func (s Summary) String() string {
	switch {
	case s.Rcode != wire.NoError:
		return s.Rcode.String()
	case s.Truncated:
		return "TRUNCATED"
	case s.NoData:
		return "NOANSWER"
	}
	return s.Rcode.String()
}

// Question returns what a reply of ours answers, if it echoes a question.
func Question(reply []byte) (wire.Name, wire.Type, bool) {
	if binary.BigEndian.Uint16(reply[4:]) != 1 {
		return "", 0, false
	}
	name, rest, ok := wire.CutName(reply[wire.HeaderLen:])
	if !ok {
		return "", 0, false
	}
	return name, wire.Type(binary.BigEndian.Uint16(rest)), true
}
