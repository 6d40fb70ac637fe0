package upstream

import (
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/async"
)

const (
	maxSockets     = 8192
	maxIdleSockets = 1024
	// sweepEvery is the least time that an unused socket is kept, and half of the most.
	sweepEvery = 2 * time.Second
	maxEvents  = 128
	sendBatch  = 32
)

// A poller pools UDP sockets, sends their queries and reads their replies.
// There is one for each processor. Having read a reply, it goes on with the work
// that waited for it, so a miss needs no goroutine of its own.
//
// It has an epoll set, which Go's poller watches as one file. No event is then
// raised each time that a socket becomes writable.
type poller struct {
	epoll   *os.File
	epollFD int
	sources []netip.Addr
	queued  async.Signal

	mu             sync.Mutex
	limit, maxIdle int
	open           map[int32]*socket
	idle           [][]*socket // by source, the longest unused first
	idleCount      int
	sweepDue       bool
	closed         bool
	unsent         []*Exchange
}

// newPoller returns one of so many that share the descriptors.
func newPoller(sources []netip.Addr, of int) (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil { // makes package os poll it
		_ = unix.Close(fd)
		return nil, err
	}
	limit := max(shareOfFiles(2, maxSockets)/of, 1)
	p := &poller{
		epoll: os.NewFile(uintptr(fd), "epoll"), epollFD: fd, sources: sources, queued: async.NewSignal(),
		limit: limit, maxIdle: min(maxIdleSockets/of, limit/4),
		open: map[int32]*socket{}, idle: make([][]*socket, len(sources)),
	}
	conn, err := p.epoll.SyscallConn()
	if err != nil {
		p.close()
		return nil, err
	}
	go p.run(conn)
	go p.send()
	return p, nil
}

// shareOfFiles returns one in so many of the files that we may open, up to most.
func shareOfFiles(oneIn, most uint64) int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil {
		most = min(most, max(limit.Cur/oneIn, 1))
	}
	return int(most)
}

// run ends when the poller is closed.
func (p *poller) run(conn syscall.RawConn) {
	events, ready := make([]unix.EpollEvent, maxEvents), make([]*socket, 0, maxEvents)
	var ended []*Exchange
	_ = conn.Read(func(fd uintptr) (done bool) {
		for {
			// Without a timeout the call neither sleeps nor fails.
			n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&events[0])), maxEvents, 0, 0, 0)
			if errno != 0 {
				return true
			}
			// All system calls come first: the kernel's code and ours would push each other out of the CPU's caches.
			for _, s := range p.appendSockets(ready, events[:n]) {
				if x := s.exchange.Load(); x != nil && x.readable(s) {
					ended = append(ended, x)
				}
			}
			for _, x := range ended {
				x.Waker.Wake()
			}
			clear(ended)
			ended = ended[:0]
			if n < maxEvents {
				return false
			}
		}
	})
}

// send sends the first datagrams of new exchanges, until the poller is closed.
// Batches keep like system calls together, and wake a near server less often.
func (p *poller) send() {
	var batch []*Exchange
	for closed := false; !closed; {
		<-p.queued
		p.mu.Lock()
		batch, p.unsent, closed = p.unsent, batch[:0], p.closed
		p.mu.Unlock()
		for part := range slices.Chunk(batch, sendBatch) {
			for _, x := range part {
				x.handle(x.connect)
			}
			now := time.Now()
			for _, x := range part {
				x.handle(func() { x.sendFirst(now) })
			}
		}
		clear(batch)
	}
}

func (p *poller) appendSockets(dst []*socket, events []unix.EpollEvent) []*socket {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, event := range events {
		if s := p.open[event.Fd]; s != nil {
			dst = append(dst, s)
		}
	}
	return dst
}

// acquire returns a socket. If x is not nil, it is queued for sending, and gets its events.
func (p *poller) acquire(source int, x *Exchange) (s *socket, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch idle := p.idle[source]; {
	case p.closed:
		return nil, errClosed
	case len(idle) > 0:
		s, p.idle[source] = idle[len(idle)-1], idle[:len(idle)-1]
		p.idleCount--
	case len(p.open)-p.idleCount >= p.limit:
		return nil, errBusy
	default:
		if s, err = p.openSocket(source); err != nil {
			return nil, err
		}
	}
	if s.exchange.Store(x); x != nil {
		if p.unsent = append(p.unsent, x); len(p.unsent) == 1 {
			p.queued.Wake()
		}
	}
	return s, nil
}

func (p *poller) openSocket(source int) (*socket, error) {
	s, err := openSocket(p.sources[source])
	if err != nil {
		return nil, err
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: int32(s.fd)}
	if err := unix.EpollCtl(p.epollFD, unix.EPOLL_CTL_ADD, s.fd, &event); err != nil {
		s.close()
		return nil, err
	}
	s.poller, s.source, p.open[event.Fd] = p, source, s
	return s, nil
}

func (p *poller) release(s *socket) {
	s.exchange.Store(nil)
	clean := s.reset()
	p.mu.Lock()
	defer p.mu.Unlock()
	if !clean || p.closed || p.idleCount >= p.maxIdle {
		p.discard(s)
		return
	}
	p.idle[s.source] = append(p.idle[s.source], s)
	p.idleCount++
	s.swept = false
	p.scheduleSweep()
}

func (p *poller) discard(s *socket) {
	delete(p.open, int32(s.fd))
	s.close()
}

// sweep closes the sockets that have been idle since the last sweep, so that a
// burst of queries does not hold files for good.
func (p *poller) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closeIdle(func(s *socket) (unused bool) {
		unused, s.swept = s.swept, true
		return unused
	})
	p.sweepDue = false
	p.scheduleSweep()
}

func (p *poller) closeIdle(match func(*socket) bool) {
	for source, idle := range p.idle {
		p.idle[source] = slices.DeleteFunc(idle, func(s *socket) bool {
			if !match(s) {
				return false
			}
			p.discard(s)
			p.idleCount--
			return true
		})
	}
}

func (p *poller) scheduleSweep() {
	if !p.sweepDue && p.idleCount > 0 && !p.closed {
		p.sweepDue = true
		time.AfterFunc(sweepEvery, p.sweep)
	}
}

// close closes the idle sockets, and ends the exchanges that hold the others.
func (p *poller) close() {
	var exchanges []*Exchange
	p.mu.Lock()
	p.closed = true
	p.queued.Wake()
	p.closeIdle(func(*socket) bool { return true })
	for _, s := range p.open {
		if x := s.exchange.Load(); x != nil {
			exchanges = append(exchanges, x)
		}
	}
	p.mu.Unlock()
	for _, x := range exchanges {
		x.abort(errClosed)
	}
	_ = p.epoll.Close() // waits for run, which takes the lock
}
