package udp

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// batchesPerTurn is about a millisecond of work, after which others get the processor.
const batchesPerTurn = 4

// A udpSocket is one socket with the goroutine that reads it.
type udpSocket struct {
	server  *Server
	conn    *net.UDPConn
	Raw     syscall.RawConn
	layout  peerLayout
	in      *queryBatch
	out     *replyBatch // replies that were ready at once
	late    *replyQueue // replies that come later
	yielder *yielder

	datagrams  [batchSize]datagram
	backlogged bool // see isBehind
	misses     int  // in this batch

	fragmenting                  sync.Mutex // held while the socket allows fragments
	Queries, Dropped, SendErrors atomic.Uint64
	progressMark                 atomic.Uint64 // see CheckProgress
	sendLog                      logging.Throttle
}

func newUDPSocket(server *Server, conn *net.UDPConn, local netip.Addr, maxSize int) (*udpSocket, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	yielder, err := newYielder()
	if err != nil {
		return nil, err
	}
	layout := layoutFor(local)
	s := &udpSocket{
		server: server, conn: conn, Raw: raw, layout: layout, yielder: yielder,
		in: newQueryBatch(layout, maxSize), out: newReplyBatch(layout),
	}
	s.late = newReplyQueue(s)
	return s, nil
}

func (s *udpSocket) Close() error { return errors.Join(s.conn.Close(), s.yielder.close()) }

// Serve answers queries until the socket is closed.
func (s *udpSocket) Serve() {
	turn := s.serveBatches
	for {
		err := s.Raw.Read(turn)
		if err == nil {
			err = s.yielder.yield()
		}
		if s.server.Stopped() {
			return
		}
		if err != nil {
			s.server.Log.Error("cannot wait for UDP queries", "address", s.conn.LocalAddr(), "error", err)
			time.Sleep(maxBackOff)
		}
	}
}

// serveBatches serves some batches, and reports whether more may be waiting.
//
// A short batch has emptied the socket, and within one RawConn.Read the poller
// remembers every later arrival. So no read is spent on seeing EAGAIN.
func (s *udpSocket) serveBatches(fd uintptr) (more bool) {
	for range batchesPerTurn {
		n, errno := s.in.read(fd)
		if n > 0 {
			s.answerBatch(n)
			s.send(fd, s.out)
		}
		if n < batchSize && (errno == 0 || errno == unix.EAGAIN) {
			s.backlogged = false
			return false
		}
	}
	s.backlogged = isBacklogged(fd, s.backlogged)
	return true
}

// A datagram is a datagram of the batch, and what the gate says of it.
type datagram struct {
	packet  []byte
	client  netip.Addr
	verdict admit.Verdict
}

// answerBatch admits all queries before it answers any. An answer may wait for a
// lock, and at a time that other readers have passed, a bucket looks empty.
func (s *udpSocket) answerBatch(n int) {
	s.Queries.Add(uint64(n))
	s.misses = 0
	now := time.Now()
	for i := range n {
		a, from := &s.datagrams[i], &s.in.peers[i]
		packet, whole := s.in.take(i)
		if a.packet, a.client = packet, from.client(); whole && s.layout.prepareReply(from, a.client) {
			a.verdict = s.server.Gate.Admit(a.client, now)
		} else {
			a.verdict = admit.Drop
			s.Dropped.Add(1)
		}
	}
	for i := range n {
		var reply []byte
		a, from := &s.datagrams[i], &s.in.peers[i]
		switch a.verdict {
		case admit.Pass:
			reply = s.answer(a.packet, from, wire.Client{Addr: netip.AddrPortFrom(a.client, from.port()), Transport: wire.UDP}, wire.Time(now.Unix()))
		case admit.Slip:
			reply = s.server.Handler.Truncate(s.out.space(), a.packet)
		case admit.Drop:
		}
		if len(reply) > 0 {
			s.out.add(from, reply)
		}
	}
}

// answer returns the reply if there is one now.
func (s *udpSocket) answer(packet []byte, from *peer, client wire.Client, now wire.Time) []byte {
	reply, outcome := s.server.Handler.Answer(s.out.space(), packet, client, now)
	if outcome == Replied {
		return reply
	}
	if outcome != Pending {
		return nil
	}
	if s.misses++; s.backlogged && s.misses > missesWhileBacklogged {
		s.Dropped.Add(1)
	} else {
		s.server.Handler.Resolve(packet, client, s.late.responder(*from))
	}
	return nil
}

// send empties replies. One that the kernel refuses does not hold up the others.
func (s *udpSocket) send(fd uintptr, replies *replyBatch) {
	unsent := replies.messages[:replies.count]
	if s.layout.ipv4 && replies.longest <= unfragmentedSize {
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
func (s *udpSocket) sendFragmentable(fd uintptr, messages []mmsghdr) {
	s.fragmenting.Lock()
	defer s.fragmenting.Unlock()
	err := allowFragments.SetOn(fd)
	s.sendUntil(fd, messages, 0)
	if err = errors.Join(err, forbidFragments.SetOn(fd)); err != nil {
		s.reportSend(err)
	}
}

// sendUntil skips the messages that fail, but returns the rest at one that fails with stop.
func (s *udpSocket) sendUntil(fd uintptr, messages []mmsghdr, stop unix.Errno) []mmsghdr {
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

func (s *udpSocket) reportSend(err error) {
	s.sendLog.Warn(s.server.Log, "cannot send a UDP reply", "address", s.conn.LocalAddr(), "error", err)
}
