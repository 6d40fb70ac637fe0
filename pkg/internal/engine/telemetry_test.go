package engine

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// An observed is an Engine with a query log, whose servers are all on loopback.
type observed struct {
	*Engine
	t      *testing.T
	cfg    *config.Config
	server netip.AddrPort
}

func newObserved(t *testing.T) *observed {
	server := upstreamtest.Start(t, func(q upstreamtest.Query) {
		switch label, _, _ := strings.Cut(strings.ToLower(q.Question[0].Name), "."); label {
		case "missing":
			q.Reply(q.Empty(dns.RcodeNameError))
		case "broken":
			q.Reply(q.Empty(dns.RcodeServerFailure))
		default:
			q.Reply(q.Answer("192.0.2.1"))
		}
	})
	dir := t.TempDir()
	testenv.Check(t, os.WriteFile(dir+"/blocked", []byte("ads.example\n"), 0o600))
	cfg, err := config.Parse(fmt.Appendf(nil, `{
		"state_dir": ".", "dnssec": false, "root_servers": [%[1]q], "query_log": {"enabled": true, "path": "queries"},
		"forward_zones": {".": {"servers": [%[1]q]}, "lab.corp.example": {"servers": [%[1]q]}},
		"forward_rules": [{"match": "*.rule.example", "servers": [%[1]q]}],
		"blocking": {"lists": ["blocked"]},
		"local_records": ["nas.example. 60 A 192.0.2.9", "alias.example. 60 CNAME www.example.", "cloak.example. 60 CNAME ads.example."]
	}`, server.Addr), dir+"/config.json")
	testenv.Check(t, err)
	return &observed{t: t, cfg: cfg, server: server.Addr}
}

func (o *observed) run(access Access, use func()) {
	var err error
	o.Engine, err = New(o.cfg, Options{Access: access, Logger: slog.New(slog.DiscardHandler)})
	testenv.Check(o.t, err)
	defer func() { testenv.Check(o.t, o.Close()) }()
	use()
}

func (o *observed) ask(name string, typ wire.Type) {
	packet := wire.AppendQuery(nil, 1, wire.RD, wire.NewQuestion(wire.MustName(name), typ), 1232)
	if _, outcome := o.Front.Answer(nil, packet, testClient, wire.Now()); outcome == listen.Pending {
		done := make(chan struct{})
		o.Front.Resolve(packet, testClient, func([]byte) { close(done) })
		<-done
	}
}

func TestQueryLogTagsEachRoute(t *testing.T) {
	o := newObserved(t)
	via := " A via " + o.server.String()
	steps := [][2]string{
		{"www.example", "[FWD] www.example" + via},
		{"www.example", "[CACHE:FWD] www.example A → 192.0.2.1"},
		{"alias.example", "[CACHE:FWD] alias.example A"},
		{"a.lab.corp.example", "[FWDZ] a.lab.corp.example" + via},
		{"a.rule.example", "[RULE] a.rule.example" + via},
		{"missing.example", "[NEG:FWD] missing.example" + via},
		{"nas.example", "[AUTH] nas.example A"},
		{"nas.example", "[CACHE:AUTH] nas.example A → 192.0.2.9"},
		{"cloak.example", "[BLOCK] cloak.example A"},
		{"cloak.example", "[BLOCK] cloak.example A → NXDOMAIN"},
		{"broken.example", "[FAIL] broken.example A"},
	}
	o.run(Serve, func() {
		for _, step := range steps {
			o.ask(step[0], wire.TypeA)
		}
		o.ask("example", wire.TypeAXFR)
		o.Telemetry().KernelHit(testClient.Addr, wire.NewKey(wire.MustName("nas.example"), wire.TypeA, wire.KeyDO), wire.NoError)
	})
	steps = append(steps, [2]string{1: "[REJECT] example AXFR → REFUSED"}, [2]string{1: "[XDP] nas.example A → 192.0.2.9"})
	text, err := os.ReadFile(o.cfg.QueryLog.Path)
	testenv.Check(o.t, err)
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	if len(lines) != len(steps) {
		t.Fatalf("the log is\n%s", text)
	}
	for i, step := range steps {
		if !strings.Contains(lines[i], " 10.0.0.1:4000 udp "+step[1]) {
			t.Errorf("got %q, want %q", lines[i], step[1])
		}
	}
}

func TestStatisticsAddUpOverRunsAndNeedNoDaemon(t *testing.T) {
	o := newObserved(t)
	for range 2 {
		o.run(Serve, func() {
			o.ask("a.lab.corp.example", wire.TypeA)
			o.ask("a.lab.corp.example", wire.TypeA)
		})
	}
	for _, access := range []Access{Edit, ReadOnly} {
		o.run(access, func() {
			report := o.Telemetry().Report(10)
			if report.Total.Queries != 4 || report.Clients[0].Queries != 4 || report.Zones[0].Key != "lab.corp.example." || report.Upstreams[0].Key != o.server.String() {
				t.Errorf("the report is %+v", report)
			}
		})
	}
}

func TestOnlyALaterReleasesStatisticsAreLeftAlone(t *testing.T) {
	for state, kept := range map[string]bool{"\x09later": true, "\x01damaged": false} {
		o := newObserved(t)
		data, err := store.OpenData(edit.Path(o.cfg))
		testenv.Check(o.t, err)
		testenv.Check(o.t, data.SetStatistics([]byte(state)))
		testenv.Check(o.t, data.Close())
		o.run(Serve, func() { o.ask("nas.example", wire.TypeA) })
		o.run(ReadOnly, func() {
			if got, err := o.Data.Statistics(); err != nil || (string(got) == state) != kept {
				t.Errorf("%q became %q", state, got)
			}
		})
	}
}

func TestReloadWithABadLogChangesNothing(t *testing.T) {
	o := newObserved(t)
	o.run(Serve, func() {
		next := *o.cfg
		next.QueryLog.Path += "/below/a/file"
		if _, err := o.Reload(&next); err == nil || o.Config() != o.cfg || !o.Telemetry().Log.Active() {
			t.Errorf("Reload returned %v", err)
		}
	})
}
