package store

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

var addFixtures = flag.Bool("add-fixtures", false, "write the fixtures that the current format versions lack")

func fixturePath(f format, version uint32) string {
	return fmt.Sprintf("testdata/%s-v%d.gz", f.name, version)
}

func fixture(f format, version uint32) []byte {
	zipped := must(os.ReadFile(fixturePath(f, version)))
	return must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(zipped)))))
}

// eachFixture yields a file of every version that was ever released.
func eachFixture(f format) func(func([]byte) bool) {
	return func(yield func([]byte) bool) {
		for version := range f.version() {
			if !yield(fixture(f, version+1)) {
				return
			}
		}
	}
}

const sampleEntries = "a.example=1 b.example=2"

func writeFixtures(t *testing.T) {
	dataPath, cachePath := tempPath(t), tempPath(t)
	fillSample(t, openData(t, dataPath))
	c, _ := openCache(t, cachePath, CacheOptions{Fingerprint: "stamp", Snapshot: entries("a.example=1 x.gone=1")})
	ok(t, c.rewrite(c.journal, 0))
	ok(t, c.Forget(c.opts.Fingerprint, cache.Subtree(wire.MustName("gone"))))
	add(c, "b.example=2")
	ok(t, c.Close())
	var dump bytes.Buffer
	must(WriteDump(&dump, entries(sampleEntries)))
	for f, content := range map[*format][]byte{
		&dataFormat: must(os.ReadFile(dataPath)), &cacheFormat: must(os.ReadFile(cachePath)),
		&backupFormat: sampleBackup(t), &dumpFormat: dump.Bytes(),
	} {
		if file, err := os.OpenFile(fixturePath(*f, f.version()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644); err == nil {
			packer := gzip.NewWriter(file)
			ok(t, errors.Join(errorOf(packer.Write(content)), packer.Close(), file.Close()))
		}
	}
}

func TestFilesOfEveryVersionOpenWhole(t *testing.T) {
	if *addFixtures {
		writeFixtures(t)
	}
	for content := range eachFixture(dataFormat) {
		equal(t, describe(openData(t, fileWith(t, content))), sampleText)
	}
	for content := range eachFixture(backupFormat) {
		d := openData(t, tempPath(t))
		ok(t, restore(d, bytes.NewReader(content), nil))
		equal(t, describe(d), sampleText)
	}
	for content := range eachFixture(cacheFormat) {
		c, _ := openCache(t, fileWith(t, content), CacheOptions{Fingerprint: "stamp"})
		equal(t, loaded(t, c), sampleEntries)
	}
	for content := range eachFixture(dumpFormat) {
		equal(t, must(readDump(content)), sampleEntries)
	}
}

// next returns a later version of f, which has one more step.
func next(f format, upgrade func(pair) (pair, error)) format {
	return format{name: f.name, upgrades: append(f.upgrades[:len(f.upgrades):len(f.upgrades)], upgrade)}
}

func shout(p pair) (pair, error) { return pair{p.key, bytes.ToUpper(p.value)}, nil }

func TestUpgradeAndRefusalOfNewerFiles(t *testing.T) {
	path := tempPath(t)
	d := openData(t, path)
	fillSample(t, d)
	ok(t, d.Close())
	loc := must(openLocation(path))
	defer loc.folder.Close()

	before, failure := must(os.ReadFile(path)), errors.New("can't convert")
	failing := next(dataFormat, func(p pair) (pair, error) { return p, failure })
	wantError(t, errorOf(spec{loc: loc, format: failing}.open()), failure)
	equal(t, holds(path, before), true)

	db := must(spec{loc: loc, format: next(dataFormat, shout)}.open())
	ok(t, db.view(func(table *table) error {
		equal(t, string(must(table.get([]byte(statisticsKey)))), "TOTALS")
		return nil
	}))
	ok(t, db.close())
	before = must(os.ReadFile(path))
	wantError(t, errorOf(OpenData(path)), ErrNewer)
	equal(t, holds(path, before), true)

	ok(t, os.Remove(path))
	ok(t, must(spec{loc: loc, format: next(cacheFormat, shout)}.open()).close())
	wantError(t, errorOf(OpenCache(path, CacheOptions{OwnPath: true})), ErrNewer)
}

func TestStreamsOfOtherVersions(t *testing.T) {
	var pairs []pair
	ok(t, readStream(bytes.NewReader(sampleBackup(t)), next(backupFormat, shout), func(p pair) error {
		pairs = append(pairs, p)
		return nil
	}))
	equal(t, string(pairs[0].value), "ANCHOR STATE")

	var newer bytes.Buffer
	ok(t, writeStream(&newer, next(dumpFormat, shout), func(func(pair) bool) {}))
	wantError(t, errorOf(readDump(newer.Bytes())), ErrNewer)
}
