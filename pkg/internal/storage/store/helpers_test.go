package store

import (
	"bytes"
	"fmt"
	"io"
	"iter"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
	"github.com/shortstop-dns/shortstop/testenv"
)

var example = wire.MustName("example.com")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var ok = testenv.Check

func equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got  %.600v\nwant %.600v", fmt.Sprint(got), fmt.Sprint(want))
	}
}

func tempPath(t testing.TB) string { return filepath.Join(t.TempDir(), "test.db") }

func fileWith(t testing.TB, content []byte) string {
	path := tempPath(t)
	ok(t, os.WriteFile(path, content, 0o600))
	return path
}

func holds(path string, content []byte) bool { return bytes.Equal(must(os.ReadFile(path)), content) }

func record(text string) dns.RR { return must(zonefile.ParseRecord(example, text, 60)) }

func openData(t testing.TB, path string) *Data {
	t.Helper()
	d, err := OpenData(path)
	ok(t, err)
	t.Cleanup(func() { d.Close() })
	return d
}

func packed(texts ...string) (records []zonefile.Record) {
	for _, text := range texts {
		records = append(records, must(zonefile.Pack(record(text))))
	}
	return records
}

func change(d *Data, zone *zonefile.Zone, deletes, adds []zonefile.Record) error {
	c := must(zone.Prepare(deletes, adds))
	err := d.ChangeZone(c)
	if err == nil {
		c.Commit()
	}
	return err
}

func writeBackup(d *Data, w io.Writer) error { return must(d.Backup(must(d.Zones()))).Write(w) }

func restore(d *Data, r io.Reader, check func(Contents) error) error {
	backup, err := ReadBackup(r, check)
	if err != nil {
		return err
	}
	return d.Restore(backup)
}

func visitDump(r io.Reader, near *Data, visit func(Entry) error) error {
	dump, err := ReadDump(r, near)
	if err != nil {
		return err
	}
	defer dump.Close()
	return dump.Each(visit)
}

// fillSample stores one thing of each kind, which describe shows as sampleText.
func fillSample(t testing.TB, d *Data) {
	t.Helper()
	ok(t, d.SetScript(wire.MustName("lua.example.com"), []byte("return nil")))
	zone := must(zonefile.NewZone(example, record("www 300 A 192.0.2.1"), record("@ MX 10 mail"), record(`id CH TXT "one"`)))
	zone.MissingIsNoData = true
	ok(t, d.SetZone(zone))
	ok(t, d.SetAnchors([]byte("anchor state")))
	ok(t, d.SetStatistics([]byte("totals")))
}

const sampleText = `script lua.example.com. return nil
zone example.com. true
www.example.com. 300 IN A 192.0.2.1
example.com. 60 IN MX 10 mail.example.com.
id.example.com. 60 CH TXT "one"
anchor state, totals`

func describe(d *Data) string {
	var text strings.Builder
	for _, script := range must(d.Scripts()) {
		fmt.Fprintf(&text, "script %s %s\n", script.Name, script.Source)
	}
	for _, zone := range must(d.Zones()) {
		fmt.Fprintln(&text, "zone", zone.Name, zone.MissingIsNoData)
		for r := range zone.Current().All() {
			fmt.Fprintln(&text, strings.ReplaceAll(r.RR().String(), "\t", " "))
		}
	}
	fmt.Fprintf(&text, "%s, %s", must(d.Anchors()), must(d.Statistics()))
	return text.String()
}

// A logBuffer keeps what is logged.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) count(phrase string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), phrase)
}

func openCache(t testing.TB, path string, opts CacheOptions) (*Cache, *logBuffer) {
	t.Helper()
	log := new(logBuffer)
	opts.Logger = slog.New(slog.NewTextHandler(log, nil))
	c, err := OpenCache(path, opts)
	ok(t, err)
	t.Cleanup(func() { c.Close() })
	return c, log
}

// entries reads words of the form name=data.
func entries(words string) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for word := range strings.FieldsSeq(words) {
			name, data, _ := strings.Cut(word, "=")
			if !yield(Entry{wire.MustName(name), []byte(data)}) {
				return
			}
		}
	}
}

func (e Entry) word() string { return strings.TrimSuffix(e.Name.String(), ".") + "=" + string(e.Data) }

func add(c *Cache, words string) {
	for entry := range entries(words) {
		c.Append(entry.Name, entry.Data)
	}
}

// pad appends entries that loaded leaves out.
func pad(c *Cache, size int) {
	for data := make([]byte, 1000); size > 0; size -= len(data) {
		c.Append(wire.Root, data)
	}
}

func loaded(t testing.TB, c *Cache) string {
	t.Helper()
	var words []string
	ok(t, c.Load(func(e Entry) {
		if e.Name != wire.Root {
			words = append(words, e.word())
		}
	}))
	return byName(strings.Join(words, " "))
}

// byName orders words by their names. Only those of one name keep their order on disk.
func byName(words string) string {
	list := strings.Fields(words)
	name := func(word string) string { return word[:strings.IndexByte(word, '=')] }
	slices.SortStableFunc(list, func(a, b string) int { return strings.Compare(name(a), name(b)) })
	return strings.Join(list, " ")
}

// afterRestart closes c, and returns what a new process would load.
func afterRestart(t testing.TB, c *Cache, fingerprint string) string {
	t.Helper()
	ok(t, c.Close())
	c, _ = openCache(t, c.spec.loc.path, CacheOptions{Fingerprint: fingerprint})
	defer c.Close()
	return loaded(t, c)
}

func numbered(count int) string {
	words := make([]string, count)
	for i := range words {
		words[i] = fmt.Sprintf("host%d.example=%d", i, i)
	}
	return byName(strings.Join(words, " "))
}

func sizeOf(path string) int64 { return must(os.Stat(path)).Size() }
