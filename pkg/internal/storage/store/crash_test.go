package store

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// childPath is set, to the file to work on, in a test that child has started.
const childPath = "STORE_TEST_CHILD"

func child(t *testing.T, path string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=2m")
	cmd.Env = append(os.Environ(), childPath+"="+path)
	return cmd
}

// killWhileWorking runs a child that prints a number as it starts and after
// each step, kills it at a random moment, and returns the last number.
func killWhileWorking(t *testing.T, path string, within time.Duration) int {
	cmd := child(t, path)
	cmd.Stderr = os.Stderr
	out := bufio.NewScanner(must(cmd.StdoutPipe()))
	ok(t, cmd.Start())
	equal(t, out.Scan(), true)
	time.Sleep(rand.N(within))
	ok(t, cmd.Process.Kill())
	last := must(strconv.Atoi(out.Text()))
	for out.Scan() {
		last = must(strconv.Atoi(out.Text()))
	}
	equal(t, cmd.Wait().Error(), "signal: killed")
	return last
}

func nthName(i int) wire.Name { return wire.MustName(fmt.Sprint("step", i)) }

func TestKillLosesNoData(t *testing.T) {
	if path := os.Getenv(childPath); path != "" {
		fmt.Println(0)
		d := openData(t, path)
		for i := 1; ; i++ {
			ok(t, d.SetScript(nthName(i), make([]byte, 100*i)))
			zone := must(zonefile.NewZone(nthName(i)))
			ok(t, d.SetZone(zone))
			ok(t, change(d, zone, nil, packed("www A 192.0.2.1")))
			fmt.Println(i)
		}
	}
	for round := range 15 {
		path := tempPath(t)
		done := killWhileWorking(t, path, time.Duration(1+round*round)*time.Millisecond)
		d := openData(t, path)
		counts := map[wire.Name]int{}
		for _, zone := range must(d.Zones()) {
			counts[zone.Name] = zone.Current().Len()
		}
		for i := 1; i <= done; i++ {
			equal(t, len(must(d.Script(nthName(i)))), 100*i)
			equal(t, counts[nthName(i)], 1)
		}
	}
}

func TestKillBringsNothingForgottenBack(t *testing.T) {
	if path := os.Getenv(childPath); path != "" {
		fmt.Println(0)
		c, _ := openCache(t, path, CacheOptions{MaxBytes: 1 << 20, CompactThreshold: 0.5, CompactInterval: 1, Snapshot: entries("live=1")})
		loaded(t, c)
		for i := 1; ; i++ {
			c.Append(nthName(i), []byte(strconv.Itoa(i)))
			pad(c, 100<<10)
			c.flushNow <- struct{}{}
			ok(t, c.Forget(c.opts.Fingerprint, cache.Scope{Name: nthName(i)}))
			fmt.Println(i)
		}
	}
	for range 10 {
		path := tempPath(t)
		done := killWhileWorking(t, path, 300*time.Millisecond)
		c, log := openCache(t, path, CacheOptions{})
		ok(t, c.Load(func(e Entry) {
			if i, _ := strconv.Atoi(string(e.Data)); e.Name == nthName(i) && i <= done {
				t.Errorf("%s is back", e.Name)
			}
		}))
		equal(t, log.count("set aside"), 0)
	}
}

// A limit on file size stands in for a full disk. It binds the whole process,
// and so needs a child.
func TestFullDisk(t *testing.T) {
	path := os.Getenv(childPath)
	if path == "" {
		if out, err := child(t, tempPath(t)).CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	var room syscall.Rlimit
	ok(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &room))
	limit := func(size uint64) {
		ok(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: size, Max: room.Max}))
	}
	synctest.Test(t, func(t *testing.T) {
		d := openData(t, path+"-data")
		fillSample(t, d)
		old := openData(t, fileWith(t, fixture(dataFormat, 1)))
		c, log := openCache(t, path, CacheOptions{})
		add(c, "gone=1")
		tick()

		limit(0)
		wantError(t, d.DeleteZone(example), syscall.EFBIG)
		equal(t, describe(d), sampleText)
		ok(t, writeBackup(d, io.Discard))
		equal(t, describe(old), sampleText)
		wantError(t, old.Upgrade(), syscall.EFBIG)
		equal(t, describe(old), sampleText)
		for range 3 {
			add(c, "lost=1")
			tick()
		}
		equal(t, c.buffer.dropped.Load(), 3)
		ok(t, c.Forget(c.opts.Fingerprint, cache.Scope{Name: wire.MustName("gone")}))
		add(c, "lost=1")
		tick()
		equal(t, log.count("can't be saved"), 1)

		limit(room.Cur)
		ok(t, d.DeleteZone(example))
		time.Sleep(2 * rewriteBackoff)
		add(c, "new=1")
		equal(t, afterRestart(t, c, ""), "new=1")
		equal(t, log.count("saved again"), 1)
	})
}
