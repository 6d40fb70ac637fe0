// Package udp serves DNS over UDP, in batches.
//
// A query that the Handler can answer at once costs no allocation, no goroutine
// and no shared lock, and shares its system calls with its batch.
package udp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/bind"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// BatchesPerTurn is about a millisecond of work, after which others get the processor.
const BatchesPerTurn = 4

const retryInterval = 500 * time.Millisecond

// A Socket is one socket with the goroutine that reads it.
type Socket struct {
	svc     *session.Service
	conn    *net.UDPConn
	Raw     syscall.RawConn
	layout  peerLayout
	in      *queryBatch
	out     *replyBatch // replies that were ready at once
	late    *replyQueue // replies that come later
	yielder *yielder

	maxProxied int // the longest query after a PROXY header; 0 if the socket takes none

	datagrams  [BatchSize]datagram
	backlogged bool // see IsBacklogged
	misses     int  // in this batch

	fragmenting                  sync.Mutex // held while the socket allows fragments
	Queries, Dropped, SendErrors atomic.Uint64
	progressMark                 atomic.Uint64 // see CheckProgress
	sendLog                      logging.Throttle
}

// NewSocket takes over conn, which is bound to local. It drops datagrams over maxSize.
func NewSocket(svc *session.Service, conn *net.UDPConn, local netip.Addr, maxSize int) (*Socket, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	yielder, err := newYielder()
	if err != nil {
		return nil, err
	}
	layout := layoutFor(local)
	s := &Socket{
		svc: svc, conn: conn, Raw: raw, layout: layout, yielder: yielder,
		in: newQueryBatch(layout, maxSize), out: newReplyBatch(layout),
	}
	s.late = newReplyQueue(s)
	return s, nil
}

// Close closes the socket.
func (s *Socket) Close() error { return errors.Join(s.conn.Close(), s.yielder.close()) }

// Serve answers queries until the Service stops.
func (s *Socket) Serve() {
	s.svc.Workers.Go(func() { s.late.run(s.svc.Done) })
	serveBatches := s.serveBatches
	for {
		err := s.Raw.Read(serveBatches)
		if err == nil {
			err = s.yielder.yield()
		}
		if s.svc.Stopped() {
			return
		}
		if err != nil {
			s.svc.Log.Error("cannot wait for UDP queries", "address", s.conn.LocalAddr(), "error", err)
			time.Sleep(retryInterval)
		}
	}
}

// serveBatches serves some batches, and reports whether more may be waiting.
//
// A short batch has emptied the socket, and within one RawConn.Read the poller
// remembers every later arrival. So no read is spent on seeing EAGAIN.
func (s *Socket) serveBatches(fd uintptr) (more bool) {
	for range BatchesPerTurn {
		n, errno := s.in.read(fd)
		if n > 0 {
			s.answerBatch(n)
			s.send(fd, s.out)
		}
		if n < BatchSize && (errno == 0 || errno == unix.EAGAIN) {
			s.backlogged = false
			return false
		}
	}
	s.backlogged = IsBacklogged(fd, s.backlogged)
	return true
}

// A datagram is a datagram of the batch, and what the gate says of it.
type datagram struct {
	packet  []byte
	client  netip.AddrPort
	verdict admit.Verdict
}

// answerBatch admits all queries before it answers any. An answer may wait for a
// lock; other readers would then be ahead of now, and buckets would look empty.
func (s *Socket) answerBatch(n int) {
	s.Queries.Add(uint64(n))
	s.misses = 0
	now := time.Now()
	for i := range n {
		d, from := &s.datagrams[i], &s.in.peers[i]
		packet, whole := s.in.take(i)
		addr := from.client()
		d.packet, d.client = packet, netip.AddrPortFrom(addr, from.port())
		switch {
		case !whole || !s.layout.prepareReply(from, addr):
			d.verdict = admit.Drop
			s.Dropped.Add(1)
		case s.maxProxied == 0:
			d.verdict = s.svc.Gate.Admit(addr, now)
		default:
			d.verdict = s.admitProxied(d, now)
		}
	}
	for i := range n {
		var reply []byte
		d, from := &s.datagrams[i], &s.in.peers[i]
		switch d.verdict {
		case admit.Pass:
			reply = s.answer(d.packet, from, wire.Client{Addr: d.client, Transport: wire.UDP}, wire.Time(now.Unix()))
		case admit.Slip:
			reply = s.svc.Handler.Truncate(s.out.space(), d.packet)
		case admit.Refuse:
			reply = s.svc.Handler.Refuse(s.out.space(), d.packet)
		case admit.Drop:
		}
		if len(reply) > 0 {
			s.out.add(from, reply)
		}
	}
}

// answer returns the reply if there is one now.
func (s *Socket) answer(packet []byte, from *peer, client wire.Client, now wire.Time) []byte {
	reply, outcome := s.svc.Handler.Answer(s.out.space(), packet, client, now)
	if outcome == session.Replied {
		return reply
	}
	if outcome != session.Pending {
		return nil
	}
	if s.misses++; s.backlogged && s.misses > missesWhileBacklogged {
		s.Dropped.Add(1)
	} else {
		s.svc.Handler.Resolve(packet, client, s.late.responder(*from))
	}
	return nil
}

// send empties replies. One that the kernel refuses does not hold up the others.
func (s *Socket) send(fd uintptr, replies *replyBatch) {
	unsent := replies.messages[:replies.count]
	if s.layout.ipv4 && replies.longest <= UnfragmentedSize {
		unsent = s.sendUntil(fd, unsent, unix.EMSGSIZE) // the device's MTU may be smaller still
	}
	if s.layout.ipv4 && len(unsent) > 0 {
		s.sendFragmentable(fd, unsent)
	} else {
		s.sendUntil(fd, unsent, 0)
	}
	replies.reset()
}

// sendFragmentable sends without DF, which IPv4 sets per socket and not per datagram.
func (s *Socket) sendFragmentable(fd uintptr, messages []mmsghdr) {
	s.fragmenting.Lock()
	defer s.fragmenting.Unlock()
	err := bind.AllowFragments.SetOn(fd)
	s.sendUntil(fd, messages, 0)
	if err = errors.Join(err, bind.ForbidFragments.SetOn(fd)); err != nil {
		s.reportSend(err)
	}
}

// sendUntil skips the messages that fail, but returns the rest at one that fails with stop.
func (s *Socket) sendUntil(fd uintptr, messages []mmsghdr, stop unix.Errno) []mmsghdr {
	for len(messages) > 0 {
		n, errno := mmsg(unix.SYS_SENDMMSG, fd, messages)
		if errno != 0 {
			if errno == stop {
				break
			}
			s.SendErrors.Add(1)
			s.reportSend(errno)
			n = 1
		}
		messages = messages[n:]
	}
	return messages
}

func (s *Socket) reportSend(err error) {
	s.sendLog.Warn(s.svc.Log, "cannot send a UDP reply", "address", s.conn.LocalAddr(), "error", err)
}

// CheckProgress fails if queries were waiting at the previous call, and none has been read since.
func (s *Socket) CheckProgress() error {
	var mark uint64 // 0 while none waits
	if read := s.Queries.Load(); s.hasQueries() {
		mark = read + 1
	}
	if s.progressMark.Swap(mark) == mark && mark != 0 {
		return fmt.Errorf("queries wait at %s, and none is read", s.conn.LocalAddr())
	}
	return nil
}

func (s *Socket) hasQueries() (waiting bool) {
	_ = s.Raw.Control(func(fd uintptr) { // a closed socket has none
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		waiting = ready > 0
	})
	return waiting
}
