package upstream

import (
	"context"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxSockets     = 8192
	maxIdleSockets = 1024
	// sweepEvery is the least time that an unused socket is kept, and half of the most.
	sweepEvery = 2 * time.Second
)

// A socketPool lends out UDP sockets and wakes their holders.
//
// It has an epoll set of its own, which Go's poller watches as one file. A holder
// can then wait for reply, timer and context in a single select, with nothing
// allocated, and no event is raised each time that a socket becomes writable.
type socketPool struct {
	epoll   *os.File
	epollFD int
	lent    chan struct{} // a token for each socket in use
	buffers sync.Pool     // of *[]byte; held only while reading

	mu        sync.Mutex
	open      map[int32]*socket
	idle      map[netip.Addr][]*socket // by source address, the longest unused first
	idleCount int
	sweepDue  bool
	closed    bool
}

func newSocketPool(maxDatagram int) (*socketPool, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil { // makes package os poll it
		_ = unix.Close(fd)
		return nil, err
	}
	p := &socketPool{
		epoll: os.NewFile(uintptr(fd), "epoll"), epollFD: fd,
		lent: make(chan struct{}, shareOfFiles(2, maxSockets)),
		open: map[int32]*socket{}, idle: map[netip.Addr][]*socket{},
	}
	p.buffers.New = func() any { return new(make([]byte, maxDatagram)) }
	conn, err := p.epoll.SyscallConn()
	if err != nil {
		p.close()
		return nil, err
	}
	go p.watch(conn)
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

// watch runs until the pool is closed.
func (p *socketPool) watch(conn syscall.RawConn) {
	events := make([]unix.EpollEvent, 256)
	_ = conn.Read(func(uintptr) (done bool) {
		for {
			n, err := unix.EpollWait(p.epollFD, events, 0)
			if err != nil {
				return true // without a timeout, even a signal can't make it fail
			}
			p.wake(events[:n])
			if n < len(events) {
				return false
			}
		}
	})
}

func (p *socketPool) wake(events []unix.EpollEvent) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, event := range events {
		if s := p.open[event.Fd]; s != nil {
			s.wake()
		}
	}
}

// get lends a socket, waiting until the deadline if all are in use.
func (p *socketPool) get(ctx context.Context, source netip.Addr, deadline time.Time) (*socket, error) {
	select {
	case p.lent <- struct{}{}:
	default:
		select {
		case p.lent <- struct{}{}:
		case <-time.After(time.Until(deadline)):
			return nil, errBusy
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	s, err := p.take(source)
	if err != nil {
		<-p.lent
	}
	return s, err
}

func (p *socketPool) take(source netip.Addr) (*socket, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return nil, errClosed
	}
	if idle := p.idle[source]; len(idle) > 0 {
		p.idle[source] = idle[:len(idle)-1]
		p.idleCount--
		return idle[len(idle)-1], nil
	}
	s, err := openSocket(source)
	if err != nil {
		return nil, err
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: int32(s.fd)}
	if err := unix.EpollCtl(p.epollFD, unix.EPOLL_CTL_ADD, s.fd, &event); err != nil {
		s.close()
		return nil, err
	}
	p.open[event.Fd] = s
	return s, nil
}

func (p *socketPool) put(s *socket) {
	clean := s.reset()
	p.mu.Lock()
	defer p.mu.Unlock()
	if clean && !p.closed && p.idleCount < min(maxIdleSockets, cap(p.lent)/4) {
		p.idle[s.source] = append(p.idle[s.source], s)
		p.idleCount++
		s.swept = false
		p.planSweep()
	} else {
		p.discard(s)
	}
	<-p.lent
}

func (p *socketPool) discard(s *socket) {
	delete(p.open, int32(s.fd))
	s.close()
}

// sweep closes the sockets that have been idle since the last sweep, so that a
// burst of queries does not hold files for good.
func (p *socketPool) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for source, idle := range p.idle {
		p.idle[source] = slices.DeleteFunc(idle, func(s *socket) (unused bool) {
			if unused, s.swept = s.swept, true; unused {
				p.discard(s)
				p.idleCount--
			}
			return unused
		})
	}
	p.sweepDue = false
	p.planSweep()
}

func (p *socketPool) planSweep() {
	if !p.sweepDue && p.idleCount > 0 && !p.closed {
		p.sweepDue = true
		time.AfterFunc(sweepEvery, p.sweep)
	}
}

// close closes the idle sockets, and wakes the holders of the others to return them.
func (p *socketPool) close() {
	p.mu.Lock()
	p.closed = true
	for _, idle := range p.idle {
		for _, s := range idle {
			p.discard(s)
		}
	}
	clear(p.idle)
	for _, s := range p.open {
		s.wake()
	}
	p.mu.Unlock()
	_ = p.epoll.Close() // waits for watch, which takes the lock
}
