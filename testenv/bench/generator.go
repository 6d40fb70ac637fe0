package main

//go:generate go tool bpf2go -target bpfel -tags linux -type mode -type lane load bpf/load.c -- -mcpu=v3 -Wall -Wextra -Werror -fno-strict-aliasing -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	// inFlight queries fit in a veth's ring of 256, so the device loses none.
	inFlight = 200
	// A query is lost when it has waited lostAfter and many later ones have had
	// their replies, or in any case after lostAtLatest. Time alone would take a
	// slow server's queue for loss, and pile more on it.
	lostAfter    = 100 * time.Millisecond
	lostAtLatest = 2 * time.Second
	// seedSize makes the kernel give a seed a whole page. The query that overwrites
	// it then has room to grow into its answer, as in a NIC's ring.
	seedSize = 1400
)

// A generator drives the programs of load.c on the client's device.
type generator struct {
	testbed *testbed
	objects loadObjects
	state   *loadState
	frames  []loadFrame
	used    uint32
	seeds   int // a packet socket on the edge's device
	lanes   [inFlight]laneWatch
	lost    uint64
	cleanups
}

// A laneWatch is when a lane was last seen to move.
type laneWatch struct {
	turns   uint32
	at      time.Time
	answers uint64 // of all lanes, by then
}

func (w laneWatch) lost(answers uint64) bool {
	waited := time.Since(w.at)
	return waited > lostAtLatest || waited > lostAfter && answers-w.answers > 10*inFlight
}

// A frameRange is a run of the generator's frames.
type frameRange struct{ first, end uint32 }

// newGenerator attaches a generator that has room for so many frames.
func newGenerator(r *testbed, frames int) (_ *generator, err error) {
	g := &generator{testbed: r}
	defer g.closeOnError(&err)
	spec, err := loadLoad()
	if err != nil {
		return nil, err
	}
	spec.Maps["frames"].MaxEntries = uint32(frames)
	if err := spec.Variables["source_mac"].Set([6]byte(sourceMAC)); err != nil {
		return nil, err
	}
	if err := spec.LoadAndAssign(&g.objects, nil); err != nil {
		return nil, fmt.Errorf("load the generator: %w", err)
	}
	g.onClose(g.objects.Close)
	if g.frames, err = mapArray[loadFrame](g.objects.Frames, &g.cleanups); err != nil {
		return nil, err
	}
	states, err := mapArray[loadState](g.objects.Shared, &g.cleanups)
	if err != nil {
		return nil, err
	}
	g.state = &states[0]
	for i := range g.objects.Copies.MaxEntries() {
		if err := r.Client.Do(func() error { return g.objects.Copies.Put(i, uint32(r.clientDevice.Index)) }); err != nil {
			return nil, fmt.Errorf("list the device for floods: %w", err)
		}
	}
	attached, err := attach(r.Client, r.clientDevice, g.objects.Ask)
	if err != nil {
		return nil, err
	}
	g.onClose(attached.Close)
	return g, r.Edge.Do(g.openSeedSocket)
}

func mapArray[T any](m *ebpf.Map, c *cleanups) ([]T, error) {
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %v: %w", m, err)
	}
	c.onClose(func() error { return unix.Munmap(memory) })
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), m.MaxEntries()), nil
}

func attach(host *testenv.Host, device *net.Interface, program *ebpf.Program) (link.Link, error) {
	attached, err := testenv.On(host, func() (link.Link, error) {
		return link.AttachXDP(link.XDPOptions{Program: program, Interface: device.Index, Flags: link.XDPDriverMode})
	})
	if err != nil {
		return nil, fmt.Errorf("attach %v to %s: %w", program, device.Name, err)
	}
	return attached, nil
}

func (g *generator) openSeedSocket() (err error) {
	if g.seeds, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return fmt.Errorf("open a packet socket: %w", err)
	}
	g.onClose(func() error { return unix.Close(g.seeds) })
	return unix.Bind(g.seeds, &unix.SockaddrLinklayer{Ifindex: g.testbed.edgeDevice.Index})
}

// add stores a frame for each of the questions.
func (g *generator) add(questions []question, f *framer) frameRange {
	first := g.used
	for _, q := range questions {
		frame := &g.frames[g.used]
		frame.Len = uint16(copy(frame.Bytes[:], f.frame(q)))
		g.used++
	}
	return frameRange{first, g.used}
}

// selectFrames chooses what the programs send, and in which mode.
func (g *generator) selectFrames(s frameRange, repeat bool, mode loadMode) {
	g.state.First, g.state.Next, g.state.End, g.state.Repeat = s.first, s.first, s.end, 0
	if repeat {
		g.state.Repeat = 1
	}
	atomic.StoreUint32(&g.state.Mode, uint32(mode))
}

// halt lets the queries in flight be the last.
func (g *generator) halt() { atomic.StoreUint32(&g.state.Mode, uint32(loadModeMODE_IDLE)) }

// seed starts a new query in a lane, and gives up the one that was there.
func (g *generator) seed(lane int) error {
	id := (g.state.Lanes[lane].Id+0x100)&0xff00 | uint32(lane)
	atomic.StoreUint32(&g.state.Lanes[lane].Id, id)
	g.lanes[lane].at, g.lanes[lane].answers = time.Now(), atomic.LoadUint64(&g.state.Answers)

	var frame [seedSize]byte
	copy(frame[:], sourceMAC)
	binary.BigEndian.PutUint16(frame[12:], unix.ETH_P_802_EX1)
	binary.BigEndian.PutUint16(frame[14:], uint16(id))
	// A seed that finds the ring full is one more lost query.
	if _, err := unix.Write(g.seeds, frame[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
		return fmt.Errorf("send a seed: %w", err)
	}
	return nil
}

// loop starts to keep inFlight queries in flight.
func (g *generator) loop(s frameRange, repeat bool) error {
	g.selectFrames(s, repeat, loadModeMODE_LOOP)
	for lane := range inFlight {
		if err := g.seed(lane); err != nil {
			return err
		}
		// Seeds are large, and all at once would overflow a socket of the default size.
		if lane%16 == 15 {
			time.Sleep(time.Millisecond)
		}
	}
	return nil
}

// poll replaces lost queries, and reports how far the loop has come.
func (g *generator) poll() (counters, error) {
	t := counters{
		answers: atomic.LoadUint64(&g.state.Answers), failures: atomic.LoadUint64(&g.state.Failures),
		done: g.state.Repeat == 0 && atomic.LoadUint32(&g.state.Next) >= g.state.End,
	}
	for lane := range g.lanes {
		watch := &g.lanes[lane]
		if turns := atomic.LoadUint32(&g.state.Lanes[lane].Turns); turns != watch.turns {
			*watch = laneWatch{turns, time.Now(), t.answers}
		} else if !t.done && watch.lost(t.answers) {
			g.lost++
			if err := g.seed(lane); err != nil {
				return t, err
			}
		}
	}
	t.lost = g.lost
	return t, nil
}

// A pacer spaces events evenly.
type pacer struct {
	gap   time.Duration
	slack time.Duration // the most that it makes up for, after a long sleep or a stall
	due   time.Time
}

func (p *pacer) wait() {
	if earliest := time.Now().Add(-p.slack); p.due.Before(earliest) {
		p.due = earliest
	}
	for p.due = p.due.Add(p.gap); time.Until(p.due) > 0; {
		_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(time.Until(p.due)))), nil) // Go's timers round to milliseconds
	}
}

// roundTrips sends count queries at a fixed rate, whatever becomes of them. One
// with no reply when its lane's turn comes again is lost, and counts as that slow.
func (g *generator) roundTrips(ctx context.Context, s frameRange, perSecond, count int) (times []time.Duration, lost uint64, err error) {
	g.selectFrames(s, true, loadModeMODE_TIMED)
	defer g.halt()
	gap := time.Second / time.Duration(perSecond)
	pace := pacer{gap: gap, slack: gap}
	for i := 0; i < count+inFlight && ctx.Err() == nil; i++ {
		pace.wait()
		lane := i % inFlight
		took := time.Duration(atomic.SwapUint64(&g.state.Lanes[lane].RoundTripNs, 0))
		if i >= inFlight {
			if took == 0 {
				took, lost = time.Since(g.lanes[lane].at), lost+1
			}
			times = append(times, took)
		}
		if err := g.seed(lane); err != nil {
			return nil, 0, err
		}
	}
	return times, lost, context.Cause(ctx)
}

// flood sends up to perSecond packets a second for a while, with no regard for
// replies. It returns how many it sent.
func (g *generator) flood(ctx context.Context, s frameRange, perSecond float64, length time.Duration) (sent uint64, err error) {
	burst := g.objects.Copies.MaxEntries()
	pace := pacer{gap: time.Duration(float64(burst) * float64(time.Second) / perSecond), slack: 200 * time.Microsecond}
	g.selectFrames(s, true, loadModeMODE_FLOOD)
	defer g.halt()
	before := atomic.LoadUint64(&g.state.Sent)
	for start := time.Now(); time.Since(start) < length && ctx.Err() == nil; {
		pace.wait()
		if err := g.seed(0); err != nil {
			return 0, err
		}
	}
	return (atomic.LoadUint64(&g.state.Sent) - before) * uint64(burst), context.Cause(ctx)
}
