package store

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// tick lets the writer take one turn, inside a synctest bubble.
func tick() {
	time.Sleep(commitInterval)
	synctest.Wait()
}

func TestCacheReplaysEachNameInOrder(t *testing.T) {
	path := tempPath(t)
	c, _ := openCache(t, path, CacheOptions{})
	want := byName(numbered(50_000) + " empty= long=" + strings.Repeat("x", 3*chunkSize) + " host7.example=later")
	add(c, want)
	equal(t, afterRestart(t, c, ""), want)
	wantError(t, c.Forget(c.opts.Fingerprint, cache.Scope{Name: example}), fs.ErrClosed)

	c, _ = openCache(t, path, CacheOptions{})
	wantError(t, errorOf(OpenCache(path, CacheOptions{})), ErrLocked)
	add(c, "later=1")
	equal(t, afterRestart(t, c, ""), byName(want+" later=1"))
}

func TestEntriesReachTheDiskWithinASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := tempPath(t)
		c, _ := openCache(t, path, CacheOptions{})
		add(c, "a=1")
		tick()
		crashed, _ := openCache(t, fileWith(t, must(os.ReadFile(path))), CacheOptions{})
		equal(t, loaded(t, crashed), "a=1")
	})
}

func TestForget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := tempPath(t)
		c, _ := openCache(t, path, CacheOptions{})
		add(c, "a.com=1 x.a.com=1 b.com=1 x.b.com=1 ab.com=1")
		tick()
		add(c, "a.com=2 y.b.com=2")
		ok(t, c.Forget(c.opts.Fingerprint, cache.Scope{Name: wire.MustName("a.com")}))
		ok(t, c.Forget(c.opts.Fingerprint, cache.Subtree(wire.MustName("b.com"))))
		crashed, _ := openCache(t, fileWith(t, must(os.ReadFile(path))), CacheOptions{})
		equal(t, loaded(t, crashed), "ab.com=1 x.a.com=1")
		add(crashed, "b.com=3")
		equal(t, afterRestart(t, crashed, ""), "ab.com=1 b.com=3 x.a.com=1")

		add(c, "a.com=3 x.b.com=3")
		equal(t, afterRestart(t, c, ""), "a.com=3 ab.com=1 x.a.com=1 x.b.com=3")
	})
}

func TestFingerprint(t *testing.T) {
	path := tempPath(t)
	for _, step := range []struct{ open, reset, reopen, want string }{
		{"one", "", "one", "new=1 old=1"},
		{"one", "", "two", ""},
		{"two", "three", "three", "new=1"},
		{"three", "three", "three", "new=1"},
		{"three", "four", "three", ""},
	} {
		c, _ := openCache(t, path, CacheOptions{Fingerprint: step.open})
		add(c, "old=1")
		if step.reset != "" {
			ok(t, c.Forget(step.reset, cache.Everything))
		}
		add(c, "new=1")
		equal(t, afterRestart(t, c, step.reopen), step.want)
	}
}

func TestAppendNeitherWaitsNorAllocates(t *testing.T) {
	c, _ := openCache(t, tempPath(t), CacheOptions{})
	c.mu.Lock() // as if the disk hung
	defer c.mu.Unlock()
	data := make([]byte, 100)
	equal(t, testing.AllocsPerRun(10_000, func() { c.Append(example, data) }), 0)
	equal(t, c.buffer.dropped.Load(), 0)
	pad(c, maxBuffered*chunkSize)
	equal(t, c.buffer.dropped.Load() > 0, true)
}

func TestRewriteWaitsForLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := tempPath(t)
		c, _ := openCache(t, path, CacheOptions{Snapshot: entries("live=2")})
		add(c, "live=1")
		pad(c, rewriteFloor)
		tick()
		equal(t, loaded(t, c), "live=1")
		tick()
		equal(t, sizeOf(path) < 1<<20, true)
		wantError(t, errorOf(OpenCache(path, CacheOptions{})), ErrLocked)
		add(c, "live=3")
		equal(t, afterRestart(t, c, ""), "live=2 live=3")
	})
}

func TestRewriteBringsNothingBack(t *testing.T) {
	for what, tc := range map[string]struct {
		meanwhile func(*Cache) error
		want      string
	}{
		"forget": {func(c *Cache) error { return c.Forget(c.opts.Fingerprint, cache.Subtree(wire.MustName("a"))) }, "a=3 b=1"},
		"reset":  {func(c *Cache) error { return c.Forget("", cache.Everything) }, "a=3"},
	} {
		t.Run(what, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var c *Cache
				var paused sync.WaitGroup
				paused.Add(1)
				c, _ = openCache(t, tempPath(t), CacheOptions{MaxBytes: 4 << 20, Snapshot: func(yield func(Entry) bool) {
					entries("a=1 b=1")(yield)
					paused.Wait()
				}})
				loaded(t, c)
				ok(t, c.Forget(c.opts.Fingerprint, cache.Scope{Name: wire.MustName("b")})) // and learnt again since
				pad(c, 3<<20)
				tick()
				add(c, "x.a=2")
				ok(t, tc.meanwhile(c))
				add(c, "a=3")
				paused.Done()
				synctest.Wait()
				equal(t, afterRestart(t, c, ""), tc.want)
			})
		})
	}
}

func TestFileStaysWithinMaxBytes(t *testing.T) {
	endless := func(yield func(Entry) bool) {
		for yield(Entry{wire.Root, make([]byte, 1000)}) {
		}
	}
	for _, opts := range []CacheOptions{{MaxBytes: 1 << 20}, {MaxBytes: 1 << 20, Snapshot: endless}} {
		synctest.Test(t, func(t *testing.T) {
			path := tempPath(t)
			c, log := openCache(t, path, opts)
			loaded(t, c)
			for _, size := range []int{100, 100, 300, 300, 300, 2000, 100, 2000} {
				pad(c, size<<10)
				tick()
				equal(t, sizeOf(path) <= opts.MaxBytes, true)
			}
			add(c, "last=1")
			equal(t, afterRestart(t, c, ""), "last=1")
			equal(t, log.count("WARN"), 0)
		})
	}
}

func TestCompaction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		folder := filepath.Join(t.TempDir(), "state")
		c, _ := openCache(t, filepath.Join(folder, "cache.db"), CacheOptions{CompactThreshold: 0.5, CompactInterval: 10 * time.Second})
		// As after a chroot, the path leads nowhere.
		ok(t, os.Rename(folder, folder+"-moved"))
		path := filepath.Join(folder+"-moved", "cache.db")
		pad(c, 2<<20)
		before := must(os.Stat(path))
		time.Sleep(15 * time.Second)
		ok(t, c.Forget("", cache.Everything))
		add(c, "a=1 b=1")
		ok(t, c.Forget(c.opts.Fingerprint, cache.Scope{Name: wire.MustName("a")}))
		tick()
		equal(t, os.SameFile(before, must(os.Stat(path))) && sizeOf(path) > 2<<20, true)
		time.Sleep(5 * time.Second)
		equal(t, sizeOf(path) < 1<<20, true)
		ok(t, os.Rename(folder+"-moved", folder))
		add(c, "c=1")
		equal(t, afterRestart(t, c, ""), "b=1 c=1")
	})
}

func TestEverythingAtOnce(t *testing.T) {
	path := tempPath(t)
	c, _ := openCache(t, path, CacheOptions{})
	add(c, numbered(20_000))
	ok(t, c.Close())

	c, _ = openCache(t, path, CacheOptions{})
	var group sync.WaitGroup
	group.Go(func() { pad(c, 5<<20) })
	group.Go(func() { _ = c.Load(func(e Entry) { c.Append(e.Name, e.Data) }) })
	for i := range 10 {
		ok(t, c.Forget(c.opts.Fingerprint, cache.Scope{Name: wire.MustName(fmt.Sprintf("host%d.example", i*2000))}))
	}
	group.Wait()
	got := afterRestart(t, c, "")
	equal(t, strings.Count(got, "="), 2*(20_000-10))
	equal(t, strings.Contains(got, "host18000."), false)
}

func readDump(dump []byte) (string, error) {
	var words []string
	err := visitDump(bytes.NewReader(dump), nil, func(e Entry) error {
		words = append(words, e.word())
		return nil
	})
	return strings.Join(words, " "), err
}

func TestDump(t *testing.T) {
	for _, count := range []int{0, 3, 20_000} {
		var dump bytes.Buffer
		equal(t, must(WriteDump(&dump, entries(numbered(count)))), count)
		equal(t, must(readDump(dump.Bytes())), numbered(count))
		got, err := readDump(dump.Bytes()[:dump.Len()-1])
		wantError(t, err, ErrDamaged)
		equal(t, got, "")
	}
	var dump bytes.Buffer
	must(WriteDump(&dump, entries("a=1 b=2")))
	for corrupt := range corruptStreams(dump.Bytes()) {
		if got, err := readDump(corrupt); err == nil || got != "" {
			t.Fatalf("%q gave %q, %v", corrupt, got, err)
		}
	}
	wantError(t, visitDump(&dump, nil, func(Entry) error { return fs.ErrInvalid }), fs.ErrInvalid)
	wantError(t, errorOf(readDump(sampleBackup(t))), ErrForeign)
}

func BenchmarkLoad200000(b *testing.B) {
	path := tempPath(b)
	for range 4 {
		c, _ := openCache(b, path, CacheOptions{})
		for range 50_000 {
			c.Append(example, make([]byte, 200))
		}
		ok(b, c.Close())
	}
	for b.Loop() {
		c, _ := openCache(b, path, CacheOptions{})
		count := 0
		ok(b, c.Load(func(Entry) { count++ }))
		ok(b, c.Close())
		equal(b, count, 200_000)
	}
}

func TestThresholdOfZeroCompactsAnyFreePages(t *testing.T) {
	for threshold, want := range map[float64]bool{0: true, 0.5: false} {
		synctest.Test(t, func(t *testing.T) {
			path := tempPath(t)
			c, _ := openCache(t, path, CacheOptions{CompactThreshold: threshold, CompactInterval: 10 * time.Second})
			before := must(os.Stat(path))
			pad(c, 2<<20) // each commit frees a few pages
			time.Sleep(15 * time.Second)
			equal(t, !os.SameFile(before, must(os.Stat(path))), want)
		})
	}
}

func TestPagesThatWereReadDoNotStayMapped(t *testing.T) {
	path := tempPath(t)
	c, _ := openCache(t, path, CacheOptions{})
	add(c, numbered(10_000))
	ok(t, c.Close())
	c, _ = openCache(t, path, CacheOptions{})
	equal(t, loaded(t, c), numbered(10_000))

	c.mu.Lock() // the writer reads pages too
	defer c.mu.Unlock()
	resident := regexp.MustCompile(`(?s)` + regexp.QuoteMeta(path) + `\n.*?Rss: +(\d+)`).FindSubmatch(must(os.ReadFile("/proc/self/smaps")))
	if resident == nil {
		t.Fatal("the file is not mapped")
	}
	equal(t, string(resident[1]), "0")
}
