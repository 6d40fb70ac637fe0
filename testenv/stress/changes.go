package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/figures"
	"github.com/shortstop-dns/shortstop/testenv/flood"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const (
	largeZone  = "large.lan."
	hotNames   = 2000
	hotRate    = 2000
	editRate   = 200
	timedEdits = 50
	slowZone   = "alg15.example."
	slowDelay  = 300 * time.Millisecond
)

// A changeBench measures what changes cost a daemon and its clients.
type changeBench struct {
	*testenv.Network
	daemon *testenv.Daemon
	client *control.Client
	length time.Duration
	rows   [][]string
}

func changesMode(flags *flag.FlagSet) func(context.Context) (string, error) {
	records := flags.Int("records", 1_000_000, "the size of the stored zone")
	zones := flags.Int("zones", 1000, "how many forward zones to start with")
	length := flags.Duration("length", 5*time.Second, "how long each hit rate is measured")
	return func(ctx context.Context) (_ string, err error) {
		if *records < 1 || *zones < 1 || *length < time.Second {
			return "", errors.New("-records and -zones must be 1 or more, and -length a second or more")
		}
		b := &changeBench{length: *length, rows: [][]string{{"Figure", "Goal", "Measured"}}}
		if b.Network, err = testenv.NewNetwork(zone.Standard()); err != nil {
			return "", err
		}
		defer func() { err = errors.Join(err, b.Close()) }()
		for _, measure := range []func(context.Context) error{
			func(ctx context.Context) error { return b.largeZone(ctx, *records) }, b.timeEdits, b.editsUnderLoad, b.reloadsUnderLoad,
			func(context.Context) error { return b.forwardZones(*zones) },
		} {
			if err = measure(ctx); err != nil {
				break
			}
		}
		return figures.Table(b.rows, 2), err
	}
}

func (b *changeBench) report(figure, goal, format string, values ...any) {
	b.rows = append(b.rows, []string{figure, goal, fmt.Sprintf(format, values...)})
	progress("%s: "+format, append([]any{figure}, values...)...)
}

// timeStart reports the time until a daemon answers for a local name, and its memory by then.
func (b *changeBench) timeStart(d *testenv.Daemon, name, figure, goal string) error {
	begun := time.Now()
	if err := d.Start(); err != nil {
		return err
	}
	if err := b.resolve(name); err != nil {
		return err
	}
	took := time.Since(begun)
	resident, residentErr := d.ResidentMiB()
	peak, peakErr := d.PeakMiB()
	b.report(figure, goal, "%.2f s, %.0f MiB (peak %.0f)", took.Seconds(), resident, peak)
	return errors.Join(residentErr, peakErr)
}

func (b *changeBench) resolve(name string) error {
	reply, err := b.Exchange(name, dns.TypeA)
	if err == nil && len(reply.Answer) == 0 {
		err = fmt.Errorf("no address in\n%v", reply)
	}
	return err
}

// largeZone leaves the daemon running, with XDP attached.
func (b *changeBench) largeZone(ctx context.Context, records int) (err error) {
	if b.daemon, err = b.StartDaemon(testenv.XDP("off")); err != nil {
		return err
	}
	b.client = control.NewClient(b.daemon.ControlSocket)
	var text strings.Builder
	for n := range records {
		fmt.Fprintf(&text, "host%d 300 A %s\n", n, numbered(n))
	}
	begun := time.Now()
	if _, err := b.client.ImportZone(ctx, largeZone, "", "large.zone", strings.NewReader(text.String())); err != nil {
		return err
	}
	b.report("Import of "+withCommas(records)+" records", "6 s", "%.2f s", time.Since(begun).Seconds())
	if err := b.daemon.Stop(syscall.SIGTERM); err != nil {
		return err
	}
	if err := b.timeStart(b.daemon, "host0."+largeZone, "Start with them, without XDP", "3 s, 300 MiB"); err != nil {
		return err
	}
	config := testenv.XDP("generic").With(testenv.Config{"blocking": testenv.Config{"lists": []string{"list"}}, "aggressive_nsec": false})
	if err := errors.Join(b.writeList(0), b.daemon.Configure(config), b.daemon.Restart(syscall.SIGTERM)); err != nil {
		return err
	}
	for n := range hotNames {
		if err := b.resolve(hotName(n)); err != nil {
			return err
		}
	}
	return nil
}

// hotName gives signed names, and one time in a hundred a name of the edited zone.
func hotName(n int) string {
	if n %= hotNames; n%100 == 0 {
		return "host0." + largeZone
	}
	return fmt.Sprintf("n%d.wild.alg13.example.", n)
}

// writeList writes 10,000 lines, of which one depends on version.
func (b *changeBench) writeList(version int) error {
	var text strings.Builder
	for n := range 9999 {
		fmt.Fprintf(&text, "ads%d.test\n", n)
	}
	return b.daemon.WriteFile("list", fmt.Sprintf("%sversion%d.test\n", text.String(), version))
}

// edit adds a record if n is even, and otherwise deletes the one before.
func (b *changeBench) edit(ctx context.Context, n int) (err error) {
	if name := fmt.Sprint("edit", n/2); n%2 == 0 {
		_, err = b.client.AddRecords(ctx, largeZone, control.NewRecords{Records: []string{name + " 300 A " + numbered(n)}})
	} else {
		_, err = b.client.DeleteRecords(ctx, largeZone, control.RecordFilter{Name: name})
	}
	return err
}

// cpuTime reads the CPU clock of another process, whose ID is made as by clock_getcpuclockid(3).
func cpuTime(pid int) (time.Duration, error) {
	var now unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|2), &now)
	return time.Duration(now.Nano()), err
}

func (b *changeBench) timeEdits(ctx context.Context) error {
	var spent [2]time.Duration
	for n := range 2 * timedEdits {
		before, beforeErr := cpuTime(b.daemon.Pid())
		err := b.edit(ctx, n)
		after, afterErr := cpuTime(b.daemon.Pid())
		if err := errors.Join(err, beforeErr, afterErr); err != nil {
			return err
		}
		spent[n%2] += after - before
	}
	for n, what := range []string{"added", "deleted"} {
		b.report("CPU for one record "+what, "20 ms", "%.2f ms", spent[n].Seconds()*1000/timedEdits)
	}
	return nil
}

// kernelShare asks for each hot name at least once, and on until act has returned.
func (b *changeBench) kernelShare(ctx context.Context, act func() error) (share float64, err error) {
	before, err := b.client.Status(ctx)
	if err != nil {
		return 0, err
	}
	var acted atomic.Bool
	var work errgroup.Group
	work.SetLimit(maxWaiting)
	work.Go(func() error { defer acted.Store(true); return act() })
	asked := 0
	for range flood.Pace(ctx, hotRate) {
		name := hotName(asked)
		work.Go(func() error { return b.resolve(name) })
		if asked++; asked >= hotNames && acted.Load() {
			break
		}
	}
	if err := work.Wait(); err != nil {
		return 0, err
	}
	after, err := b.client.Status(ctx)
	return float64(after.XDP.Hits-before.XDP.Hits) / float64(asked), err
}

// slowNames asks twice for new names of a slow signed zone, and counts those that were fetched once.
// It asks over TCP, which the kernel's counters leave out.
func (b *changeBench) slowNames(ctx context.Context) (cached, asked int, err error) {
	for ; ctx.Err() == nil; asked++ {
		name := fmt.Sprintf("n%d.wild.%s", time.Now().UnixNano(), slowZone)
		var fetches [2]int
		for n := range fetches {
			if _, err := b.ExchangeSecure(name, "192.0.2.2", testenv.TCP); err != nil {
				return cached, asked, err
			}
			fetches[n] = b.Tree.Log.Count(name, dns.TypeA)
		}
		if fetches[1] == fetches[0] {
			cached++
		}
	}
	return cached, asked, nil
}

func (b *changeBench) editsUnderLoad(ctx context.Context) error {
	b.Tree.ServerOf(slowZone).SetHooks(zone.Delay(slowDelay))
	for _, rate := range []int{0, editRate} {
		var edits, cached, asked int
		begun := time.Now()
		share, err := b.kernelShare(ctx, func() (err error) {
			span, stop := context.WithTimeout(ctx, b.length)
			defer stop()
			var editor sync.WaitGroup
			var editErr error
			if rate > 0 {
				editor.Go(func() {
					for range flood.Pace(span, rate) {
						if editErr = b.edit(ctx, edits); editErr != nil {
							return
						}
						edits++
					}
				})
			}
			cached, asked, err = b.slowNames(span)
			stop()
			editor.Wait()
			return errors.Join(err, editErr)
		})
		if err != nil {
			return err
		}
		during := fmt.Sprintf(" at %d edits a second", rate)
		if rate > 0 {
			b.report("Edits made in a second", withCommas(rate), "%.0f", float64(edits)/min(b.length, time.Since(begun)).Seconds())
		}
		b.report("Kernel hits"+during, "The same at both rates", "%s", percent(share))
		b.report("Slow signed answers cached"+during, "All", "%d of %d", cached, asked)
	}
	return nil
}

func (b *changeBench) reloadsUnderLoad(ctx context.Context) error {
	for _, c := range []struct {
		name string
		edit func() error
	}{
		{"an unchanged reload", func() error { return nil }},
		{"a reload of one list line", func() error { return b.writeList(1) }},
		{"a reload of one local zone", func() error {
			return b.daemon.Configure(testenv.Config{"zones": testenv.Config{"small.lan": testenv.Config{"records": []string{"www A 10.0.0.1"}}}})
		}},
		{"a reload of one forward zone", func() error {
			return b.daemon.Configure(testenv.Config{"forward_zones": testenv.Config{forwardedZone: testenv.Config{"servers": b.Tree.RootAddrs()}}})
		}},
	} {
		if err := c.edit(); err != nil {
			return err
		}
		during, duringErr := b.kernelShare(ctx, func() error { _, err := b.client.Reload(ctx); return err })
		after, afterErr := b.kernelShare(ctx, func() error { return nil })
		if err := errors.Join(duringErr, afterErr); err != nil {
			return err
		}
		b.report("Kernel hits during and after "+c.name, "99%", "%s, %s", percent(during), percent(after))
	}
	return b.daemon.Stop(syscall.SIGINT)
}

// forwardZones uses a CA file of the size of a system's. No query goes to the zones.
func (b *changeBench) forwardZones(count int) error {
	const authorities = 140
	var bundle []byte
	for range authorities {
		certificate, err := testenv.NewCertificate(b.Dir, "dns.test")
		if err != nil {
			return err
		}
		text, err := os.ReadFile(certificate.CAFile)
		if err != nil {
			return err
		}
		bundle = append(bundle, text...)
	}
	server, _ := b.Tree.NewAddrs()
	for _, c := range []struct {
		kind, goal string
		keys       testenv.Config
	}{{"plain", "", nil}, {"TLS", "As plain ones", testenv.Config{"use_tls": true, "server_name": "dns.test", "cafile": "ca.pem"}}} {
		zones := testenv.Config{}
		for n := range count {
			zones[fmt.Sprintf("zone%d.test", n)] = c.keys.With(testenv.Config{"servers": []netip.Addr{server}})
		}
		d, err := b.NewDaemon(testenv.XDP("off"), testenv.Config{"forward_zones": zones, "local_records": []string{printerRecord}})
		if err != nil {
			return err
		}
		if err := d.WriteFile("ca.pem", string(bundle)); err != nil {
			return err
		}
		if err := b.timeStart(d, "printer.lan.", fmt.Sprintf("Start with %s %s forward zones", withCommas(count), c.kind), c.goal); err != nil {
			return err
		}
		d.Kill()
	}
	return nil
}
