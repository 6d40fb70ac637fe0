package edit_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
	"github.com/shortstop-dns/shortstop/testenv"
)

var lan = wire.MustName("lan")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func records(texts ...string) (rrs []dns.RR) {
	for _, text := range texts {
		rrs = append(rrs, must(zonefile.ParseRecord(lan, text, 60)))
	}
	return rrs
}

func testConfig(t testing.TB) *config.Config {
	cfg := config.Default()
	cfg.StateDir = t.TempDir()
	return cfg
}

// start returns an engine that is never asked to resolve.
func start(t testing.TB, cfg *config.Config) *engine.Engine {
	e := must(engine.New(cfg, engine.Options{Access: engine.Edit, Logger: slog.New(slog.DiscardHandler)}))
	t.Cleanup(func() { e.Close() })
	return e
}

func export(zone *zonefile.Zone) (text []byte) {
	for record := range zone.Current().All() {
		text = fmt.Appendln(text, record.RR())
	}
	return text
}

func answers(data *local.Data, questions []wire.Question) []wire.AnswerStep {
	steps := make([]wire.AnswerStep, len(questions))
	for i, q := range questions {
		steps[i], _ = data.Answer(q, wire.Root, 1)
	}
	return steps
}

func TestEditsAnswerAsAFreshZoneAndReportWhatChanged(t *testing.T) {
	var questions []wire.Question
	for _, top := range []string{"lan.", "out."} {
		for _, below := range strings.Fields("@ a b x * a.a b.a x.a *.a a.* x.* x.b a.b a.a.a x.a.a x.x.a *.a.a a.*.a") {
			name := wire.MustName(strings.TrimPrefix(below+"."+top, "@."))
			for _, typ := range []wire.Type{wire.TypeA, wire.TypeNS, wire.TypeDS, wire.TypeSOA} {
				questions = append(questions, wire.NewQuestion(name, typ))
			}
			questions = append(questions, wire.Question{Name: name, Type: wire.TypeTXT, Class: dns.ClassCHAOS})
		}
	}
	owners := strings.Fields("@ a B * a.a b.a *.a a.* a.b a.a.a *.a.a a.*.a a.out. *.out.")
	data := []string{
		"A 192.0.2.1", "A 192.0.2.1", "5 A 192.0.2.2", "CNAME b", "DNAME b", "NS a.a", "DS 1 13 2 ABCD", "CH TXT x",
		"SOA a b 1 2 3 4 5", "RRSIG A 13 2 60 20300101000000 20200101000000 7 lan. QUJD",
	}
	for seed := range uint64(4) {
		random, cfg := rand.New(rand.NewPCG(seed, 0)), testConfig(t)
		cfg.LocalRecordsOverride = seed%2 == 1
		e := start(t, cfg)
		zone := must(zonefile.NewZone(lan))
		testenv.Check(t, e.Data.AddZone(zone))
		var scopes []cache.Scope
		e.Data.RecordsChanged = func(changed []cache.Scope) { scopes = changed }
		before := answers(e.Routes.Current().Router.Local, questions)
		for range 250 {
			var deletes, adds []dns.RR
			for record := range zone.Current().All() {
				if random.IntN(8) == 0 {
					deletes = append(deletes, record.RR())
				}
			}
			for range random.IntN(3) {
				adds = append(adds, records(owners[random.IntN(len(owners))]+" "+data[random.IntN(len(data))])...)
			}
			scopes = nil
			old := export(zone)
			if err := e.Data.ChangeRecords(lan, deletes, adds); err != nil && !bytes.Equal(old, export(zone)) {
				t.Fatalf("the zone changed despite %v", err)
			}
			what := fmt.Sprintf("seed %d: deleting %v and adding %v in\n%s", seed, deletes, adds, old)
			again, live := must(zonefile.ParseZone(lan, export(zone), "export")), e.Routes.Current().Router.Local
			fresh := must(local.Build(local.Options{Zones: []*zonefile.Zone{again}, Override: cfg.LocalRecordsOverride}))
			after := answers(live, questions)
			if !reflect.DeepEqual(after, answers(fresh, questions)) || !reflect.DeepEqual(live.Delegations(), fresh.Delegations()) || again.Hash() != zone.Hash() {
				t.Fatalf("%s differs from a fresh zone", what)
			}
			for i, q := range questions {
				covered := slices.ContainsFunc(scopes, func(s cache.Scope) bool { return s.Has(q.Name) })
				if !covered && !reflect.DeepEqual(before[i], after[i]) {
					t.Fatalf("%s changes %v, outside %v", what, q, scopes)
				}
			}
			before = after
		}
		testenv.Check(t, e.Close())
		if must(start(t, cfg).Data.Zone(lan)).Hash() != zone.Hash() {
			t.Errorf("seed %d: the zone differs after a restart", seed)
		}
	}
}

func TestAnEditIsNarrowAndKeepsTheRoutes(t *testing.T) {
	e := start(t, testConfig(t))
	testenv.Check(t, e.Data.AddZone(must(zonefile.NewZone(lan, records("a.b A 192.0.2.1")...))))
	set := e.Routes.Current()
	for record, want := range map[string]string{"x.b A 192.0.2.1": "x.b.lan", "x.y.c TXT x": "c.lan", "*.b TXT x": "b.lan"} {
		var got []cache.Scope
		e.Data.RecordsChanged = func(scopes []cache.Scope) { got = scopes }
		testenv.Check(t, e.Data.ChangeRecords(lan, nil, records(record)))
		if !slices.Equal(got, []cache.Scope{cache.Subtree(wire.MustName(want))}) || e.Routes.Current() != set {
			t.Errorf("%s: got %v, want %s and the same routes", record, got, want)
		}
	}
}

func TestRefusedChangesChangeNothing(t *testing.T) {
	cfg := testConfig(t)
	e := start(t, cfg)
	zone := must(zonefile.NewZone(lan, records("www A 192.0.2.1")...))
	testenv.Check(t, e.Data.AddZone(zone))
	hash, other := zone.Hash(), wire.MustName("other")
	_, noMatch := e.Data.DeleteRecords(lan, lan, func(zonefile.Record) bool { return true })
	for i, c := range []struct{ got, want error }{
		{e.Data.AddZone(must(zonefile.NewZone(lan))), store.ErrExists},
		{e.Data.ChangeRecords(lan, nil, records("new A 192.0.2.9", `\087ww 5 A 192.0.2.1`)), store.ErrExists},
		{e.Data.ChangeRecords(lan, records("www A 192.0.2.1", "www A 192.0.2.2"), nil), store.ErrNotFound},
		{e.Data.ChangeRecords(other, nil, records("new A 192.0.2.9")), store.ErrNotFound},
		{e.Data.DeleteZone(other), store.ErrNotFound},
		{noMatch, store.ErrNotFound},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("case %d: got %v, want %v", i, c.got, c.want)
		}
	}
	const want = "zone lan.: www.lan. has both CNAME and A records; a CNAME must be alone"
	if err := e.Data.ChangeRecords(lan, nil, records("www CNAME elsewhere")); fmt.Sprint(err) != want {
		t.Errorf("got %v, want %s", err, want)
	}
	testenv.Check(t, e.Close())
	if zone.Hash() != hash || must(start(t, cfg).Data.Zone(lan)).Hash() != hash {
		t.Error("the zone has changed")
	}
}

func TestTheBoundOnAllZonesRefusesOnlyGrowth(t *testing.T) {
	cfg := testConfig(t)
	e := start(t, cfg)
	testenv.Check(t, e.Data.AddZone(must(zonefile.NewZone(lan, records("a TXT a", "b TXT b", "c TXT c")...))))
	var backup bytes.Buffer
	testenv.Check(t, errors.Join(e.Data.Backup(&backup), e.Close()))
	edit.LimitRecords(t, 1)
	e = start(t, cfg)
	for _, err := range []error{
		e.Data.ChangeRecords(lan, nil, records("d TXT d")),
		e.Data.AddZone(must(zonefile.NewZone(wire.MustName("other"), records("d TXT d")...))),
	} {
		if !strings.Contains(fmt.Sprint(err), "all zones together") {
			t.Errorf("got %v", err)
		}
	}
	testenv.Check(t, e.Data.ChangeRecords(lan, records("a TXT a"), nil))
	testenv.Check(t, e.Data.Restore(&backup))
}

func TestASlowBackupOrRestoreHoldsUpNoEdit(t *testing.T) {
	e := start(t, testConfig(t))
	zone := must(zonefile.ParseZone(lan, zoneText(5000), "big"))
	testenv.Check(t, e.Data.AddZone(zone))
	hash := zone.Hash()
	fromBackup, backup := io.Pipe()
	restore, toRestore := io.Pipe()
	var work sync.WaitGroup
	work.Go(func() { backup.CloseWithError(e.Data.Backup(backup)) })
	work.Go(func() { restore.CloseWithError(e.Data.Restore(restore)) })
	must(io.CopyN(toRestore, fromBackup, 100))
	testenv.Check(t, e.Data.ChangeRecords(lan, nil, records("late TXT x")))
	must(io.Copy(toRestore, fromBackup))
	toRestore.Close()
	work.Wait()
	if must(e.Data.Zone(lan)).Hash() != hash {
		t.Error("the backup is not that of its first moment")
	}
}

func TestAReloadKeepsAZoneThatIsUnchanged(t *testing.T) {
	cfg := testConfig(t)
	file := filepath.Join(cfg.StateDir, "lan.zone")
	cfg.Zones = map[string]config.Zone{"lan.": {File: file}}
	testenv.Check(t, os.WriteFile(file, zoneText(2), 0o600))
	e := start(t, cfg)
	first := must(e.Data.Zone(lan))
	if must(e.Reload(cfg)); must(e.Data.Zone(lan)) != first {
		t.Error("the zone was parsed again")
	}
	testenv.Check(t, os.WriteFile(file, zoneText(3), 0o600))
	if got := must(e.Reload(cfg)).Files; !slices.Equal(got, []string{"zone lan."}) {
		t.Errorf("changed: %v", got)
	}
	if must(e.Data.Zone(lan)).Current().Len() != 3 || first.Current().Len() != 2 {
		t.Error("want a new zone, and the old one as it was")
	}
}

func zoneText(count int) (text []byte) {
	for i := range count {
		text = fmt.Appendf(text, "host%d 300 IN A 10.%d.%d.%d\n", i, byte(i>>16), byte(i>>8), byte(i))
	}
	return text
}

func BenchmarkMillionRecords(b *testing.B) {
	text, cfg := zoneText(1_000_000), testConfig(b)
	e := start(b, cfg)
	load := func() { testenv.Check(b, e.Data.SetZone(must(zonefile.ParseZone(lan, text, "big")))) }
	load()
	b.Run("import", func(b *testing.B) {
		for b.Loop() {
			load()
		}
	})
	b.Run("add and delete", func(b *testing.B) {
		rrs := records("host500000x A 192.0.2.1")
		for b.Loop() {
			testenv.Check(b, errors.Join(e.Data.ChangeRecords(lan, nil, rrs), e.Data.ChangeRecords(lan, rrs, nil)))
		}
	})
	testenv.Check(b, e.Close())
	fromFile, file := testConfig(b), filepath.Join(cfg.StateDir, "lan.zone")
	fromFile.Zones = map[string]config.Zone{"lan.": {File: file}}
	testenv.Check(b, os.WriteFile(file, text, 0o600))
	for name, cfg := range map[string]*config.Config{"start stored": cfg, "start from a file": fromFile} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				testenv.Check(b, start(b, cfg).Close())
			}
		})
	}
}
