package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// withChecksums sets a stream's checksums, which would turn nearly every mutation away.
func withChecksums(stream []byte, f format) []byte {
	stream = slices.Clone(stream)
	at := min(len(f.header()), len(stream))
	for sum := checksum(0, stream[:at]); at+frameHeadLen <= len(stream); at += checksumLen {
		size := frameHeadLen + int(binary.BigEndian.Uint16(stream[at:])) + int(binary.BigEndian.Uint32(stream[at+2:]))
		if at+size+checksumLen > len(stream) {
			break
		}
		sum, at = checksum(sum, stream[at:][:size]), at+size
		binary.BigEndian.PutUint32(stream[at:], sum)
	}
	return stream
}

// FuzzStream covers backups and dumps, and with them the values of data.db and the chunks of cache.db.
func FuzzStream(f *testing.F) {
	for _, kind := range []format{backupFormat, dumpFormat} {
		for content := range eachFixture(kind) {
			f.Add(content)
		}
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		for _, kind := range []format{backupFormat, dumpFormat} {
			if err := readStream(bytes.NewReader(stream), kind, func(pair) error { return nil }); err == nil && !bytes.Equal(stream, withChecksums(stream, kind)) {
				t.Errorf("a %s with a wrong checksum is accepted", kind.name)
			}
		}
		checkDump(t, withChecksums(stream, dumpFormat))
		_, err := ReadBackup(bytes.NewReader(withChecksums(stream, backupFormat)), func(contents Contents) error {
			if _, err := local.Build(local.Options{Zones: contents.Zones}); err == nil { // as a restore does
				for _, zone := range contents.Zones {
					checkStoredZone(t, zone)
				}
			}
			return nil
		})
		checkRefusal(t, err)
	})
}

func checkRefusal(t *testing.T, err error) {
	t.Helper()
	if err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrForeign) && !errors.Is(err, ErrNewer) {
		t.Errorf("the refusal is of no known kind: %v", err)
	}
}

// checkDump holds that a dump is refused whole, or gives entries that survive another.
func checkDump(t *testing.T, dump []byte) {
	t.Helper()
	read := func(dump []byte) (all []Entry, err error) {
		err = visitDump(bytes.NewReader(dump), nil, func(e Entry) error { all = append(all, e); return nil })
		return all, err
	}
	got, err := read(dump)
	if checkRefusal(t, err); err != nil {
		equal(t, len(got), 0)
		return
	}
	var again bytes.Buffer
	equal(t, must(WriteDump(&again, slices.Values(got))), len(got))
	equal(t, reflect.DeepEqual(must(read(again.Bytes())), got), true)
}

// checkStoredZone holds that storing a restored zone changes nothing in it.
func checkStoredZone(t *testing.T, zone *zonefile.Zone) {
	t.Helper()
	var again decoder
	for p := range pairsOf(zone) {
		ok(t, again.add(p))
	}
	equal(t, must(again.finish()).Zones[0].Hash(), zone.Hash())
}

// FuzzPages holds that data.db with any bytes written over it is refused, or whole and fit to change.
func FuzzPages(f *testing.F) {
	path := tempPath(f)
	d := openData(f, path)
	fillSample(f, d)
	for i := range 6 { // a tree of pages, one with overflow
		ok(f, d.SetScript(wire.MustName(fmt.Sprint("s", i)), bytes.Repeat([]byte("x"), 900*i)))
	}
	want := describe(d)
	ok(f, d.Close())
	whole := must(os.ReadFile(path))
	pages := must(latestMeta(whole)).pages
	whole = whole[:pages*pageSize]
	for page := range uint8(pages) {
		f.Add(page, uint16(0), whole[int(page)*pageSize:][:pageHeaderLen+4*elementLen])
		f.Add(page, uint16(pageHeaderLen), []byte{1})
	}
	f.Fuzz(func(t *testing.T, page uint8, at uint16, patch []byte) {
		content := slices.Clone(whole)
		copy(content[uint64(page)%pages*pageSize+uint64(at)%pageSize:], patch)
		if checkPages(content) != nil {
			return // and so the disk is spared
		}
		ok(t, os.WriteFile(path, content, 0o600))
		d, err := OpenData(path)
		if checkRefusal(t, err); err != nil {
			equal(t, holds(path, content), true)
			return
		}
		d.db.bolt.NoSync = true
		ok(t, errors.Join(d.SetStatistics([]byte("totals")), d.Close()))
		equal(t, describe(openData(t, path)), want)
	})
}
