package fastpath

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const (
	macLen, etherTypeAt, tagLen    = 6, 12, 4
	ipv4Len, ipv6Len, udpHeaderLen = 20, 40, 8
	longestFrame                   = 1514
)

// layers splits a frame into its VLAN tags' types, its IP header and the rest.
func layers(frame []byte) (tags []int, ip, udp []byte) {
	rest := frame[etherTypeAt:]
	for len(rest) >= tagLen && (be.Uint16(rest) == 0x8100 || be.Uint16(rest) == 0x88A8) {
		tags, rest = append(tags, int(be.Uint16(rest))), rest[tagLen:]
	}
	for etherType, size := range map[uint16]int{0x0800: ipv4Len, 0x86DD: ipv6Len} {
		if len(rest) >= 2+size+udpHeaderLen && be.Uint16(rest) == etherType {
			return tags, rest[2:][:size], rest[2+size:]
		}
	}
	return nil, nil, nil
}

// withValidLengths sets a frame's lengths and checksum, which few mutations would leave right.
func withValidLengths(frame []byte) []byte {
	frame = slices.Clone(frame)
	switch _, ip, udp := layers(frame); len(ip) {
	case ipv4Len:
		copy(udp[4:], words(len(udp)))
		copy(ip[2:], words(ipv4Len+len(udp)))
		clear(ip[10:12])
		be.PutUint16(ip[10:], checksum(ip))
	case ipv6Len:
		copy(udp[4:], words(len(udp)))
		copy(ip[4:], words(len(udp)))
	}
	return frame
}

// datagramIn reads a frame that holds a whole UDP datagram.
func datagramIn(frame []byte) (d datagram, ok bool) {
	var addresses []byte
	var size int
	tags, ip, udp := layers(frame)
	switch len(ip) {
	case ipv4Len:
		addresses, size = ip[12:], int(be.Uint16(ip[2:]))-ipv4Len
		ok = ip[0] == 0x45 && be.Uint16(ip[6:])&0x3FFF == 0 && ip[9] == 17 && checksum(ip) == 0
	case ipv6Len:
		addresses, size = ip[8:], int(be.Uint16(ip[4:]))
		ok = ip[0]>>4 == 6 && ip[6] == 17
	}
	if !ok || size < udpHeaderLen || size > len(udp) || size != int(be.Uint16(udp[4:])) {
		return d, false
	}
	from, _ := netip.AddrFromSlice(addresses[:len(addresses)/2])
	to, _ := netip.AddrFromSlice(addresses[len(addresses)/2:])
	return datagram{
		from: netip.AddrPortFrom(from, be.Uint16(udp)), to: netip.AddrPortFrom(to, be.Uint16(udp[2:])),
		tags: tags, message: udp[udpHeaderLen:size],
	}, true
}

// sendsBack reports whether out is the frame that answers in with a.
func sendsBack(t *testing.T, in, out []byte, d datagram, a *wire.Answer, since wire.Time) bool {
	t.Helper()
	for now := since; now <= wire.Now()+1; now++ { // the program's clock leads a little
		want := d.reply(daemonReply(parse(t, d.message), a, now, ourEDNSSize)).frame()
		copy(want, slices.Concat(in[macLen:etherTypeAt], in[:macLen], in[etherTypeAt:][:len(d.tags)*tagLen]))
		if bytes.Equal(out, want) {
			return true
		}
	}
	return false
}

// stock stores answers to whatever question a message seems to ask, however bad the rest of it is.
func (r rig) stock(g generator, message []byte) map[string]*wire.Answer {
	r.Remove(nil)
	name, rest, ok := wire.CutName(message[min(wire.HeaderLen, len(message)):])
	if !ok || len(rest) < 2 {
		return nil
	}
	answers := map[string]*wire.Answer{}
	for bits := range byte(wire.KeyDO | wire.KeyCD + 1) {
		key := wire.NewKey(name, wire.Type(be.Uint16(rest)), bits)
		answers[string(key)] = g.answer(wire.NewKey(name, wire.TypeTXT, bits)) // random data fits no type with names
		r.Offer(key, answers[string(key)])
	}
	return answers
}

// checkFrame holds for any frame: what is sent is the daemon's reply, what is passed
// is untouched, and only a limited client's datagram for us is dropped.
func (r rig) checkFrame(t *testing.T, frame []byte, seed uint64) {
	t.Helper()
	r.tb = t
	d, whole := datagramIn(frame)
	forUs, isLimited := whole && (d.to == server4 || d.to == server6), r.opts.Policy.Limit.Enabled
	answers, since := r.stock(generator{rand.New(rand.NewPCG(seed, 0))}, d.message), wire.Now()
	verdict, out := r.run(frame)
	if verdict == xdpPass && bytes.Equal(out, frame) || verdict == xdpDrop && forUs && isLimited {
		return
	}
	var q wire.Query
	if verdict == xdpTX && forUs && q.Parse(d.message) && q.Standard() && !q.Malformed && !q.BadName {
		key := q.AppendKey(nil)
		a := answers[string(key)]
		if daemonWouldSend(d.message, key, a) && sendsBack(t, frame, out, d, a, since) ||
			isLimited && sendsBack(t, frame, out, d, &wire.Answer{Flags: wire.TC}, since) {
			return
		}
	}
	t.Errorf("verdict %d (limited: %v)\n in %x\nout %x", verdict, isLimited, frame, out)
}

func FuzzFrame(f *testing.F) {
	open := load(f)
	slipping := load(f, limited(func(l *admit.Limit) { l.Burst, l.Slip, l.IPv4Prefix, l.IPv6Prefix = 1, 1, 1, 1 }))
	g := generator{rand.New(rand.NewPCG(53, 1))}
	for seed := range uint64(40) {
		f.Add(g.datagram(g.query()).frame(), seed)
	}
	f.Fuzz(func(t *testing.T, frame []byte, seed uint64) {
		if len(frame) < etherTypeAt+2 || len(frame) > longestFrame {
			return // no device hands over such a frame
		}
		for _, r := range []rig{open, slipping} {
			r.checkFrame(t, frame, seed)
			r.checkFrame(t, withValidLengths(frame), seed)
		}
	})
}
