package querylog

import (
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

var (
	www     = wire.MustName("www.example")
	address = wire.AnswerStep{Answer: []wire.RRset{wire.NewRRset(www, wire.TypeA, 60, []byte{192, 0, 2, 1}, []byte{192, 0, 2, 2})}}
)

func eventAbout(question wire.Question, source Source, route wire.Route, step wire.AnswerStep) *Event {
	var q wire.Query
	packet := wire.AppendQuery(nil, 1, wire.RD, question, 1232)
	q.Parse(packet)
	answer := wire.Pack(question.Name, []wire.AnswerStep{step}, wire.PackOptions{})
	e := &Event{Query: packet, Reply: answer.AppendReply(nil, &q, 0, 1232, 1232), Source: source, Route: route}
	e.Client = wire.Client{Addr: netip.MustParseAddrPort("10.0.0.1:4000")}
	if source == Upstream && route != wire.RouteNone {
		e.Server, e.Elapsed = netip.MustParseAddrPort("198.51.100.1:53"), 2500*time.Microsecond
	}
	return e
}

func event(source Source, route wire.Route, step wire.AnswerStep) *Event {
	return eventAbout(wire.NewQuestion(www, wire.TypeA), source, route, step)
}

func newHub(t *testing.T, settings Settings) *Hub {
	h := NewHub(slog.New(slog.DiscardHandler), func() {})
	t.Cleanup(h.Close)
	testenv.Check(t, h.Configure(settings))
	return h
}

func TestTextLines(t *testing.T) {
	const (
		records = " → 192.0.2.1, 192.0.2.2 (TTL: 60)"
		via     = " www.example A via 198.51.100.1:53 (2.5ms)"
	)
	missing, stale := wire.AnswerStep{Rcode: wire.NXDomain}, address
	stale.Cause = &wire.Error{Code: wire.EDEStaleAnswer, Text: "old"}
	formErr := &Event{Client: event(Local, 0, missing).Client, Reply: []byte{0, 1, 0x80, 1, 11: 0}, Source: Local}
	for want, e := range map[string]*Event{
		"[AUTH] www.example A" + records:               event(Local, wire.RouteLocal, address),
		"[SCRIPT] www.example A" + records:             event(Local, wire.RouteScript, address),
		"[RULE]" + via + records:                       event(Upstream, wire.RouteRule, address),
		"[FWDZ]" + via + records:                       event(Upstream, wire.RouteForwardZone, address),
		"[FWD]" + via + records:                        event(Upstream, wire.RouteForward, address),
		"[ITER]" + via + records:                       event(Upstream, wire.RouteIterate, address),
		"[CACHE:AUTH] www.example A" + records:         event(Cache, wire.RouteLocal, address),
		"[CACHE:FWD] www.example A" + records:          event(Cache, wire.RouteForward, address),
		"[XDP] www.example A" + records:                event(Kernel, wire.RouteForward, address),
		"[STALE] www.example A" + records + " (old)":   event(Cache, wire.RouteIterate, stale),
		"[NEG:AUTH] www.example A → NOANSWER":          event(Local, wire.RouteLocal, wire.AnswerStep{}),
		"[NEG:FWDZ]" + via + " → NXDOMAIN":             event(Upstream, wire.RouteForwardZone, missing),
		"[NEG:RULE] www.example A → NOANSWER (cached)": event(Cache, wire.RouteRule, wire.AnswerStep{}),
		"[BLOCK] www.example A → NXDOMAIN":             event(Cache, wire.RouteBlock, missing),
		"[FAIL] www.example A → SERVFAIL":              event(Upstream, wire.RouteNone, wire.AnswerStep{Rcode: wire.ServFail}),
		"[REJECT] . NS → BADVERS":                      eventAbout(wire.NewQuestion(wire.Root, wire.TypeNS), Local, wire.RouteNone, wire.AnswerStep{Rcode: wire.BadVers}),
		"[REJECT] - → FORMERR":                         formErr,
	} {
		e.sent = time.Date(2026, 1, 2, 3, 4, 5, 6e6, time.UTC)
		if got, want := string(AppendLine(nil, new(e.entry()))), "2026-01-02T03:04:05.006Z 10.0.0.1:4000 udp "+want; got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestHostileTextStaysText(t *testing.T) {
	const hostile = "\n\x1b[2J\x9b\u202e\" [AUTH]"
	name, _ := www.Child(hostile)
	for _, typ := range []wire.Type{wire.TypeTXT, 65280} {
		step := wire.AnswerStep{Answer: []wire.RRset{wire.NewRRset(name, typ, 1, append([]byte{byte(len(hostile))}, hostile...))}, Cause: &wire.Error{Text: hostile}}
		entry := eventAbout(wire.NewQuestion(name, typ), Cache, wire.RouteIterate, step).entry()
		if line := strings.Replace(string(AppendLine(nil, &entry)), "→", "", 1); strings.ContainsFunc(line, func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Errorf("the line is %q", line)
		}
		if read, err := wire.ParseName(entry.Name); read != name || len(entry.Answers) != 1 || entry.Cause == "" {
			t.Errorf("something is lost from %+v (%v)", entry, err)
		}
	}
}

func linesOf(path string) []string {
	text, _ := os.ReadFile(path)
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
}

func TestFileIsReopenedAndKeptOnErrors(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "logs")
	testenv.Check(t, os.Mkdir(dir, 0o700))
	settings := Settings{Enabled: true, Path: dir + "/queries", JSON: true}
	h := newHub(t, settings)
	h.Publish(event(Upstream, wire.RouteForward, address))

	testenv.Check(t, os.Rename(settings.Path, settings.Path+".old"))
	testenv.Check(t, h.Configure(settings))
	h.Publish(event(Cache, wire.RouteForward, address))

	for key, bad := range map[string]Settings{"query_log.path": {Enabled: true, Path: dir}, "query_log.dnstap": {Dnstap: dir}} {
		if err := h.Configure(bad); err == nil || !strings.Contains(err.Error(), key) {
			t.Errorf("a folder as %s gave %v", key, err)
		}
	}
	testenv.Check(t, os.Rename(dir, dir+".gone"))
	testenv.Check(t, h.Configure(settings))
	h.Publish(event(Cache, wire.RouteForward, address))
	h.Close()

	old, current := linesOf(dir+".gone/queries.old"), linesOf(dir+".gone/queries")
	if len(old) != 1 || len(current) != 2 || h.Active() {
		t.Fatalf("the files have %q and %q", old, current)
	}
	_, rest, _ := strings.Cut(old[0], `Z",`)
	const want = `"tag":"FWD","source":"upstream","client":"10.0.0.1","port":4000,"transport":"udp","name":"www.example.","type":"A",` +
		`"result":"NOERROR","answers":["192.0.2.1","192.0.2.2"],"ttl":60,"upstream":"198.51.100.1:53","duration_ms":2.5}`
	if rest != want || json.Unmarshal([]byte(old[0]), new(control.LogEntry)) != nil {
		t.Errorf("the line is %s", old[0])
	}
}

func TestStuckReadersLoseLinesAndDelayNothing(t *testing.T) {
	const events = 50_000
	reader, writer := io.Pipe()
	h := newHub(t, Settings{})
	h.stderr = writer
	testenv.Check(t, h.Configure(Settings{Enabled: true}))
	tail, err := h.Subscribe()
	testenv.Check(t, err)
	for e, i := event(Cache, wire.RouteForward, address), 0; i < events; i++ {
		h.Publish(e)
	}
	entries, err := tail.Next(t.Context())
	testenv.Check(t, err)
	if lost := tail.Dropped(); lost == 0 || int(lost)+len(entries) != events || h.Dropped().Tail != lost {
		t.Errorf("the subscriber got %d entries and lost %d", len(entries), lost)
	}
	sink := h.lines
	sink.close()
	go func() { <-sink.done; writer.Close() }()
	text, _ := io.ReadAll(reader)
	if lines, lost := strings.Count(string(text), "\n"), h.Dropped().Log; lost == 0 || int(lost)+lines != events {
		t.Errorf("the log has %d lines and lost %d", lines, lost)
	}
}

func TestLinesLostToAFullDiskAreCounted(t *testing.T) {
	h := newHub(t, Settings{Enabled: true, Path: "/dev/full"})
	h.Publish(event(Cache, wire.RouteForward, address))
	testenv.Eventually(t, "the line is counted", func() bool { return h.Dropped().Log == 1 })
}

func TestSubscribersAreBounded(t *testing.T) {
	h := newHub(t, Settings{})
	var last *Subscription
	for range maxSubscribers {
		var err error
		last, err = h.Subscribe()
		testenv.Check(t, err)
	}
	if _, err := h.Subscribe(); !errors.Is(err, errBusy) {
		t.Errorf("one too many got %v", err)
	}
	last.Close()
	last, err := h.Subscribe()
	testenv.Check(t, err)
	h.Close()
	if _, err := last.Next(t.Context()); !errors.Is(err, io.EOF) {
		t.Errorf("after Close, Next returned %v", err)
	}
}
