package store

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestDataSurvivesReopening(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "data.db")
	d := openData(t, path)
	equal(t, describe(d), ", ")
	fillSample(t, d)
	ok(t, d.Close())
	wantError(t, d.SetAnchors(nil), fs.ErrClosed)
	equal(t, describe(openData(t, path)), sampleText)
	equal(t, must(os.Stat(path)).Mode(), 0o600)
	equal(t, len(must(os.ReadDir(filepath.Dir(path)))), 1)
}

func TestScripts(t *testing.T) {
	d := openData(t, tempPath(t))
	for _, name := range []string{"b.com", "aa.com", "com"} {
		ok(t, d.SetScript(wire.MustName(name), []byte("old")))
	}
	ok(t, d.SetScript(wire.MustName("com"), []byte("new")))
	equal(t, string(must(d.Script(wire.MustName("com")))), "new")
	equal(t, describe(d), "script com. new\nscript aa.com. old\nscript b.com. old\n, ")
	ok(t, d.DeleteScript(wire.MustName("com")))
	wantError(t, d.DeleteScript(wire.MustName("com")), ErrNotFound)
	equal(t, errorOf(d.Script(wire.MustName("com"))).Error(), "script com.: not found")
}

func TestOnlyOneOpenerWins(t *testing.T) {
	path := tempPath(t)
	var group sync.WaitGroup
	var winners atomic.Int32
	for range 4 {
		group.Go(func() {
			d, err := OpenData(path)
			if err == nil {
				winners.Add(1)
				t.Cleanup(func() { d.Close() })
			} else if !errors.Is(err, ErrLocked) {
				t.Error(err)
			}
		})
	}
	group.Wait()
	equal(t, winners.Load(), 1)
}

func TestFileMadeByRootGoesToTheFoldersOwner(t *testing.T) {
	need.Root(t)
	path := tempPath(t)
	ok(t, os.Chown(filepath.Dir(path), 1, 1))
	openData(t, path)
	equal(t, must(os.Stat(path)).Sys().(*syscall.Stat_t).Uid, 1)
}

func sampleBackup(t *testing.T) []byte {
	d := openData(t, tempPath(t))
	fillSample(t, d)
	var backup bytes.Buffer
	ok(t, writeBackup(d, &backup))
	return backup.Bytes()
}

func TestRestore(t *testing.T) {
	backup, path := sampleBackup(t), tempPath(t)
	d := openData(t, path)
	ok(t, d.SetScript(example, []byte("mine")))
	before := describe(d)

	for corrupt := range corruptStreams(backup) {
		if restore(d, bytes.NewReader(corrupt), nil) == nil {
			t.Fatalf("restored %q", corrupt)
		}
	}
	refusal := errors.New("does not compile")
	wantError(t, restore(d, bytes.NewReader(backup), func(c Contents) error {
		equal(t, string(c.Scripts[0].Source), "return nil")
		return refusal
	}), refusal)
	equal(t, describe(d), before)

	ok(t, restore(d, bytes.NewReader(backup), nil))
	ok(t, d.Close())
	equal(t, describe(openData(t, path)), sampleText)
}

func TestRestoreKeepsLaterAnchors(t *testing.T) {
	d := openData(t, tempPath(t))
	ok(t, d.SetAnchors([]byte("rolled")))
	ok(t, restore(d, bytes.NewReader(sampleBackup(t)), nil))
	equal(t, string(must(d.Anchors())), "rolled")
}

func TestRestoreOverDamaged(t *testing.T) {
	backup, junk := sampleBackup(t), []byte("junk")
	path := fileWith(t, junk)
	wantError(t, errorOf(RestoreOverDamaged(path, bytes.NewReader(backup[:len(backup)-1]), nil)), ErrDamaged)
	equal(t, holds(path, junk), true)

	for _, suffix := range []string{".damaged", ".damaged-2"} {
		ok(t, os.WriteFile(path, junk, 0o600))
		aside := must(RestoreOverDamaged(path, bytes.NewReader(backup), nil))
		equal(t, strings.HasSuffix(aside, "test.db"+suffix) && holds(aside, junk), true)
	}
	equal(t, must(RestoreOverDamaged(path, bytes.NewReader(backup), nil)), "")
	equal(t, describe(openData(t, path)), sampleText)
	wantError(t, errorOf(RestoreOverDamaged(path, bytes.NewReader(backup), nil)), ErrLocked)
}

func TestWriteErrorsAreReported(t *testing.T) {
	full := must(os.OpenFile("/dev/full", os.O_WRONLY, 0))
	defer full.Close()
	wantError(t, writeBackup(openData(t, tempPath(t)), full), syscall.ENOSPC)
	wantError(t, errorOf(WriteDump(full, entries(numbered(10_000)))), syscall.ENOSPC)
}

func TestZeroTableReadsAsEmpty(t *testing.T) {
	var empty table
	equal(t, empty.has(headerKey), false)
	equal(t, len(empty.keys()), 0)
	wantError(t, errorOf(empty.get(headerKey)), ErrNotFound)
	ok(t, empty.each(nil, func(pair) error { return ErrExists }))
}
