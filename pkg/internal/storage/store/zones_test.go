package store

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

func TestEditsAcrossPartsSurviveReopening(t *testing.T) {
	path, random := tempPath(t), rand.New(rand.NewPCG(1, 2))
	d, zone := openData(t, path), must(zonefile.NewZone(example))
	ok(t, d.SetZone(zone))
	ok(t, d.SetZone(must(zonefile.NewZone(wire.MustName("example.net")))))
	var want []zonefile.Record
	for round := range 60 {
		var adds []zonefile.Record
		for i := range random.IntN(400) {
			adds = append(adds, packed(fmt.Sprintf("h%d TXT %d-%d%s", random.IntN(500), round, i, strings.Repeat("x", 60)))...)
		}
		from := random.IntN(len(want) + 1)
		to := min(len(want), from+random.IntN(300))
		if round%20 == 19 {
			from, to = 0, len(want)
		}
		ok(t, change(d, zone, want[from:to], adds))
		want = append(slices.Delete(want, from, to), adds...)
		if round%3 == 0 {
			ok(t, d.Close())
			d = openData(t, path)
			loaded := must(d.Zones())[0]
			equal(t, loaded.Hash(), zone.Hash())
			zone = loaded
		}
		got := slices.Collect(zone.Current().All())
		equal(t, slices.EqualFunc(got, want, func(a, b zonefile.Record) bool { return bytes.Equal(a.Wire, b.Wire) }), true)
	}
	ok(t, d.DeleteZone(example))
	wantError(t, d.DeleteZone(example), ErrNotFound)
	wantError(t, change(d, zone, nil, packed("a A 192.0.2.1")), ErrNotFound)
	equal(t, describe(d), "zone example.net. false\n, ")
}

func TestVersion1IsUpgradedByItsFirstChange(t *testing.T) {
	for name, first := range map[string]func(*Data, *zonefile.Zone) error{
		"none":    func(*Data, *zonefile.Zone) error { return nil },
		"upgrade": func(d *Data, _ *zonefile.Zone) error { return d.Upgrade() },
		"other":   func(d *Data, _ *zonefile.Zone) error { return d.SetStatistics([]byte("totals")) },
	} {
		t.Run(name, func(t *testing.T) {
			path := fileWith(t, fixture(dataFormat, 1))
			d := openData(t, path)
			zone := must(d.Zones())[0]
			equal(t, holds(path, fixture(dataFormat, 1)), true)
			ok(t, first(d, zone))
			ok(t, change(d, zone, packed("@ MX 10 MAIL"), packed("new A 192.0.2.2")))
			ok(t, d.Close())
			want := strings.NewReplacer("example.com. 60 IN MX 10 mail.example.com.\n", "", "anchor", "new.example.com. 60 IN A 192.0.2.2\nanchor")
			equal(t, describe(openData(t, path)), want.Replace(sampleText))
		})
	}
}

func TestDumpIsSpooledWithoutAName(t *testing.T) {
	path := tempPath(t)
	var stream bytes.Buffer
	count := must(WriteDump(&stream, entries(numbered(20_000))))
	dump := must(ReadDump(&stream, openData(t, path)))
	defer dump.Close()
	equal(t, len(dump.spool.rest), 0)
	equal(t, len(must(os.ReadDir(filepath.Dir(path)))), 1)
	ok(t, dump.Each(func(Entry) error { count--; return nil }))
	equal(t, count, 0)
}
