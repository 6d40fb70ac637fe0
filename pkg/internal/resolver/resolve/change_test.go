package resolve_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const (
	secureName = "www.alg13.example."
	bogusName  = "www.bogus.example."
)

func silent(context.Context, wire.Question) (*dns.Msg, error) { return nil, errors.New("no reply") }

func TestAReloadCostsUnrelatedNamesNothing(t *testing.T) {
	corp := func(r *rig) map[string]config.Group {
		return map[string]config.Group{"corp.example.": r.newGroup(silent)}
	}
	simulateEach(t, map[string]func(*rig){
		"nothing":       func(*rig) {},
		"insecure zone": func(r *rig) { r.cfg.InsecureZones = []string{"alg8.example."} },
		"forward zone":  func(r *rig) { r.cfg.ForwardZones = corp(r) },
		"stub zone":     func(r *rig) { r.cfg.StubZones = corp(r) },
		"forward rule":  func(r *rig) { r.forwardRule("*.corp.example.", false, silent) },
		"rule for TTLs": func(r *rig) { r.cfg.Cache.Rules = map[string]config.CacheRule{"alg8.example.": {}} },
		"local record":  func(r *rig) { r.cfg.LocalRecords = []string{"nas.example. A 192.0.2.9"} },
		"timeout":       func(r *rig) { r.cfg.Timeout /= 2 },
	}, func(r *rig, change func(*rig)) {
		r.askA("alias.alg13.example.").gives(sampleAddr)
		r.tree.Log.Reset()
		change(r)
		done, err := r.engine().Reload(new(*r.cfg))
		if err != nil || done.Removed != (cache.Removed{}) {
			r.Errorf("the reload removed %+v (%v)", done.Removed, err)
		}
		r.askA("alias.alg13.example.").gives(sampleAddr).secure(true)
		r.saw(&r.tree.Log, 0, "", 0)
	})
}

func TestAFurtherServerKeepsTheCacheAndIsTriedAtOnce(t *testing.T) {
	simulate(t, func(r *rig) {
		r.forwardAll(true, false)
		r.askA(secureName).gives(sampleAddr)
		working := r.net.forwarder
		r.net.forwarder = silent
		r.askA("www.alg8.example.").fails("")

		group := r.cfg.ForwardZones["."]
		group.Servers = append(slices.Clone(group.Servers), config.Server{Host: "192.0.2.254", Port: 53})
		r.cfg.ForwardZones, r.net.forwarder = map[string]config.Group{".": group}, working
		r.reload()
		r.tree.Log.Reset()
		r.askA(secureName).gives(sampleAddr)
		r.saw(&r.tree.Log, 0, "", 0)
		r.askA("www.alg8.example.").gives(sampleAddr)
	})
}

func TestASlowAnswerIsCachedAmidUnrelatedChanges(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.EachServer(func(s *zone.Server) { s.SetHooks(zone.Delay(300 * time.Millisecond)) })
		pending := r.send(secureName, dns.TypeA)
		for i := 0; len(pending) == 0; i++ {
			r.cfg.InsecureZones = []string{fmt.Sprintf("zone%d.example.", i)}
			r.reload()
			time.Sleep(50 * time.Millisecond)
		}
		(<-pending).gives(sampleAddr).secure(true)
		r.askA(secureName).gives(sampleAddr).after(0)
		r.tree.Log.Reset()
		r.ask(secureName, dns.TypeAAAA).secure(true) // with the keys and delegations of the first
		r.saw(&r.tree.Log, 1, "", 0)
	})
}

func TestAnAnswerFromBeforeAChangeIsNotCached(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.InsecureZones = []string{"bogus.example."}
		r.hook(bogusName, zone.Delay(time.Second))
		pending := r.send(bogusName, dns.TypeA)
		r.cfg.InsecureZones = nil
		r.reload()
		(<-pending).gives(sampleAddr)
		r.hook(bogusName)
		r.askA(bogusName).fails("")
	})
}

func TestRulesSetTTLsAndStalenessByZone(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.Cache.Rules = map[string]config.CacheRule{
			"example.":       {MinTTL: 2 * time.Hour, MaxTTL: 2 * time.Hour, MaxNegativeTTL: time.Minute, StaleMax: time.Hour},
			"alg13.example.": {MaxTTL: 5 * time.Second, MaxNegativeTTL: 2 * time.Second},
		}
		r.askA("www.unsigned.example.").lasts(7200)
		r.askA(secureName).lasts(5)
		if denial := r.askA("none.alg13.example."); denial.Ns[0].Header().Ttl != 2 {
			r.Errorf("got %v", denial)
		}
		r.hook(secureName, zone.Drop())
		r.hook("www.unsigned.example.", zone.Drop())
		time.Sleep(2*time.Hour + time.Minute)
		r.askA("www.unsigned.example.").notes(wire.EDEStaleAnswer)
		r.askA(secureName).fails("")
	})
}

func TestTheFallbackOfFirstIsValidated(t *testing.T) {
	simulateEach(t, map[string]string{"the root": ".", "a zone": "example."}, func(r *rig, top string) {
		group := r.newGroup(func(ctx context.Context, _ wire.Question) (*dns.Msg, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		})
		group.First = true
		r.cfg.ForwardZones = map[string]config.Group{top: group}
		r.askA(bogusName).fails("")
		r.askA(secureName).gives(sampleAddr).secure(true)
		r.askA(secureName).secure(true).after(0)
	})
}

func TestADumpIsTrustedNoFurtherThanTheSettingsInForce(t *testing.T) {
	for _, withTerms := range []bool{true, false} {
		simulate(t, func(r *rig) {
			r.cfg.InsecureZones = []string{"bogus.example."}
			for _, name := range []string{bogusName, secureName, "www.unsigned.example.", "www.unsigned.test.", "www.alg8.example."} {
				r.askA(name).gives(sampleAddr)
			}
			var dump bytes.Buffer
			_, err := r.engine().Disk.Dump(&dump)
			testenv.Check(r, err)
			if !withTerms {
				dump = withoutFirstEntry(r, &dump)
			}
			r.cfg.InsecureZones = []string{"alg8.example."}
			r.cfg.Cache.Rules = map[string]config.CacheRule{"unsigned.test.": {MaxTTL: 7 * time.Second}}
			r.reload()
			_, err = r.engine().Flush(cache.Everything)
			testenv.Check(r, err)
			_, err = r.engine().Disk.LoadDump(&dump)
			testenv.Check(r, err)

			r.tree.Log.Reset()
			r.askA(secureName).gives(sampleAddr).secure(true)
			r.askA("www.alg8.example.").gives(sampleAddr).secure(false)
			r.askA("www.unsigned.example.").gives(sampleAddr)
			r.askA("www.unsigned.test.").lasts(7)
			r.saw(&r.tree.Log, 0, "", 0)
			r.askA(bogusName).fails("")
		})
	}
}

// pausedBuffer runs during before it takes the first bytes.
type pausedBuffer struct {
	bytes.Buffer
	during func()
}

func (b *pausedBuffer) Write(p []byte) (int, error) {
	if b.Len() == 0 {
		b.during()
	}
	return b.Buffer.Write(p)
}

func TestADumpLeavesOutWhatAChangeDuringItBrings(t *testing.T) {
	simulate(t, func(r *rig) {
		r.cfg.Cache.Rules = map[string]config.CacheRule{}
		for n := range 2000 { // so that the terms alone fill the writer's buffer
			r.cfg.Cache.Rules[fmt.Sprintf("z%d.test.", n)] = config.CacheRule{MaxTTL: time.Hour}
		}
		dump := &pausedBuffer{during: func() {
			r.cfg.InsecureZones = []string{"bogus.example."}
			r.reload()
			r.askA(bogusName).gives(sampleAddr)
		}}
		_, err := r.engine().Disk.Dump(dump)
		testenv.Check(r, err)
		r.cfg.InsecureZones = nil
		r.reload()
		_, err = r.engine().Disk.LoadDump(&dump.Buffer)
		testenv.Check(r, err)
		r.askA(bogusName).fails("")
	})
}

// withoutFirstEntry gives a dump the form in which the first release wrote it.
func withoutFirstEntry(r *rig, dump io.Reader) (out bytes.Buffer) {
	var entries []store.Entry
	whole, err := store.ReadDump(dump, nil)
	testenv.Check(r, err)
	defer whole.Close()
	testenv.Check(r, whole.Each(func(entry store.Entry) error {
		entries = append(entries, store.Entry{Name: entry.Name, Data: bytes.Clone(entry.Data)})
		return nil
	}))
	_, err = store.WriteDump(&out, slices.Values(entries[1:]))
	testenv.Check(r, err)
	return out
}
