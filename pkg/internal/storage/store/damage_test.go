package store

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// corruptStreams yields a stream cut at each byte, with each byte changed, and with one added.
func corruptStreams(whole []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for at := range whole {
			if !yield(whole[:at]) || !yield(flipped(whole, at, 1<<(at%8))) {
				return
			}
		}
		yield(append(slices.Clone(whole), 0))
	}
}

func flipped(whole []byte, at int, bits byte) []byte {
	changed := slices.Clone(whole)
	changed[at] ^= bits
	return changed
}

// corruptFiles yields a database with each page in turn cut off, zeroed, swapped for
// another, and with bits flipped, mostly where its offsets are.
func corruptFiles(whole []byte, flips int) iter.Seq2[string, []byte] {
	random := rand.New(rand.NewPCG(1, 2))
	pages := int(must(latestMeta(whole)).pages)
	whole = whole[:pages*pageSize]
	return func(yield func(string, []byte) bool) {
		for page := range pages {
			start := page * pageSize
			zeroed, swapped := slices.Clone(whole), slices.Clone(whole)
			clear(zeroed[start:][:pageSize])
			copy(swapped[start:], whole[(page+2)%pages*pageSize:][:pageSize])
			cases := map[string][]byte{"cut": whole[:start], "cut inside": whole[:start+100], "zeroed": zeroed, "swapped": swapped}
			for i := range flips {
				at, bits := random.IntN([]int{16, 96, pageSize}[i%3]), byte(1)<<random.IntN(8)
				cases[fmt.Sprintf("byte %d ^ %#x", at, bits)] = flipped(whole, start+at, bits)
			}
			for what, content := range cases {
				if !yield(fmt.Sprintf("page %d, %s", page, what), content) {
					return
				}
			}
		}
	}
}

func TestDamagedDataIsRefusedOrWhole(t *testing.T) {
	for _, scripts := range []int{0, 12} { // a bucket inside its value, and a tree
		path := tempPath(t)
		d := openData(t, path)
		fillSample(t, d)
		for i := range scripts {
			ok(t, d.SetScript(wire.MustName(fmt.Sprint("s", i)), bytes.Repeat([]byte("x"), 200*i)))
		}
		want, refused := describe(d), 0
		ok(t, d.Close())
		for what, content := range corruptFiles(must(os.ReadFile(path)), 18) {
			ok(t, os.WriteFile(path, content, 0o600))
			d, err := OpenData(path)
			if err != nil {
				refused++
				if !strings.Contains(err.Error(), "shortstop restore") || !holds(path, content) {
					t.Fatalf("%s: no hint in %q, or the file was changed", what, err)
				}
				continue
			}
			d.db.bolt.NoSync = true
			ok(t, errors.Join(d.SetStatistics([]byte("totals")), d.Close()))
			if d = must(OpenData(path)); describe(d) != want {
				t.Fatalf("%s: the content changed unnoticed", what)
			}
			ok(t, d.Close())
		}
		equal(t, refused > 0, true)
	}
}

func TestMetaPageWrittenOverTheOtherIsRefused(t *testing.T) {
	path := tempPath(t)
	d := openData(t, path)
	fillSample(t, d)
	ok(t, d.Close())
	for from := range 2 { // one of the two would undo the last commit
		content := must(os.ReadFile(path))
		copy(content[(1-from)*pageSize:], content[from*pageSize:][:pageSize])
		wantError(t, errorOf(OpenData(fileWith(t, content))), ErrDamaged)
	}
}

func TestDamagedCacheIsSetAsideOrWhole(t *testing.T) {
	path := tempPath(t)
	c, _ := openCache(t, path, CacheOptions{})
	add(c, "gone=1 "+numbered(300))
	ok(t, c.Forget(c.opts.Fingerprint, cache.Scope{Name: wire.MustName("gone")}))
	ok(t, c.Close())
	for what, content := range corruptFiles(must(os.ReadFile(path)), 6) {
		ok(t, os.WriteFile(path, content, 0o600))
		c, log := openCache(t, path, CacheOptions{OwnPath: true})
		got := loaded(t, c)
		if got != numbered(300) {
			if got != "" || log.count("set aside") != 1 || !holds(path+".damaged", content) {
				t.Fatalf("%s: loaded %.40q and logged %s", what, got, &log.text)
			}
			ok(t, os.Remove(path+".damaged"))
		}
		add(c, "new=1")
		equal(t, afterRestart(t, c, ""), strings.TrimSpace(got+" new=1"))
	}
}

func TestLoopOfPagesIsRefused(t *testing.T) {
	path := tempPath(t)
	d := openData(t, path)
	for i := range 20 {
		ok(t, d.SetScript(wire.MustName(fmt.Sprint("s", i)), make([]byte, 500)))
	}
	var root uint64
	ok(t, d.view(func(t *table) error { root = uint64(t.bucket.Root()); return nil }))
	ok(t, d.Close())
	content := must(os.ReadFile(path))
	native.PutUint64(content[root*pageSize+pageHeaderLen+8:], root)
	err := errorOf(OpenData(fileWith(t, content)))
	equal(t, errors.Is(err, ErrDamaged) && strings.Contains(err.Error(), "used twice"), true)
}

// The check of pages is stricter than bbolt's own, so it must hold after every
// kind of split and merge.
func TestSoundFilesPassTheCheck(t *testing.T) {
	path, random := tempPath(t), rand.New(rand.NewPCG(3, 4))
	d := openData(t, path)
	d.db.bolt.NoSync = true
	for round := range 300 {
		ok(t, d.update(func(table *table) error {
			for range random.IntN(100) {
				key := fmt.Appendf(nil, "%0200d", random.IntN(1000))
				if shrinking := round/50%2 == 1; shrinking || random.IntN(5) == 0 {
					_ = table.delete(key)
				} else {
					ok(t, table.put(key, make([]byte, random.IntN(1500))))
				}
			}
			return nil
		}))
		ok(t, checkPages(must(os.ReadFile(path))))
	}
}

func TestDamageWhileOpen(t *testing.T) {
	for _, size := range []int64{0, 2 * pageSize} {
		path := tempPath(t)
		d := openData(t, path)
		fillSample(t, d)
		ok(t, os.Truncate(path, size))
		wantError(t, d.SetAnchors(nil), ErrDamaged)
		wantError(t, errorOf(d.Zones()), ErrDamaged)
		ok(t, d.Close())
		wantError(t, errorOf(OpenData(path)), ErrDamaged)

		path = tempPath(t)
		c, log := openCache(t, path, CacheOptions{})
		ok(t, os.Truncate(path, size))
		add(c, "gone=1")
		ok(t, c.Forget(c.opts.Fingerprint, cache.Scope{Name: wire.MustName("gone")}))
		add(c, "new=1")
		equal(t, afterRestart(t, c, ""), "new=1")
		equal(t, log.count("set aside"), 1)
	}
}

func TestForeignFilesAreLeftAlone(t *testing.T) {
	otherBolt := func(options *bolt.Options) string {
		path := tempPath(t)
		db := must(bolt.Open(path, 0o600, options))
		ok(t, db.Update(func(tx *bolt.Tx) error { return errorOf(tx.CreateBucket([]byte("theirs"))) }))
		ok(t, db.Close())
		return path
	}
	data := tempPath(t)
	ok(t, openData(t, data).Close())
	for what, path := range map[string]string{
		"text":                     fileWith(t, []byte("shortstop cache")),
		"another database":         fileWith(t, bytes.Repeat([]byte("MNEME"), 5000)),
		"bbolt":                    otherBolt(nil),
		"bbolt without a freelist": otherBolt(&bolt.Options{NoFreelistSync: true}),
		"bbolt with large pages":   otherBolt(&bolt.Options{PageSize: 16384}),
		"data.db":                  data,
	} {
		before := must(os.ReadFile(path))
		if _, err := OpenCache(path, CacheOptions{}); !errors.Is(err, ErrForeign) || !holds(path, before) {
			t.Errorf("%s: got %v, or the file was changed", what, err)
		}
	}
}

func TestCacheWithoutItsFirstPagesIsStillOurs(t *testing.T) {
	path := tempPath(t)
	c, _ := openCache(t, path, CacheOptions{})
	ok(t, c.Close())
	content := must(os.ReadFile(path))
	clear(content[:2*pageSize])
	_, log := openCache(t, fileWith(t, content), CacheOptions{})
	equal(t, log.count("set aside"), 1)
}
