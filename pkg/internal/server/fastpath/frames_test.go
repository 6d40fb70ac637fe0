package fastpath

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

var be = binary.BigEndian

func words(values ...int) (out []byte) {
	for _, v := range values {
		out = be.AppendUint16(out, uint16(v))
	}
	return out
}

// A datagram describes a frame.
type datagram struct {
	from, to netip.AddrPort
	tags     []int // the EtherType of each VLAN tag
	message  []byte
	padding  int
	isReply  bool
}

func udp4(message []byte) datagram { return datagram{from: client4, to: server4, message: message} }
func udp6(message []byte) datagram { return datagram{from: client6, to: server6, message: message} }

// udpFrom asks the server of the client's IP version.
func udpFrom(client string, message []byte) datagram {
	d, addr := udp4(message), netip.MustParseAddr(client)
	if addr.Is6() {
		d = udp6(message)
	}
	d.from = netip.AddrPortFrom(addr, d.from.Port())
	return d
}

func (d datagram) tagged(tags ...int) datagram { d.tags = tags; return d }
func (d datagram) padded(n int) datagram       { d.padding = n; return d }

func (d datagram) sentTo(server string) datagram {
	d.to = netip.MustParseAddrPort(server)
	return d
}

func (d datagram) reply(message []byte) datagram {
	return datagram{from: d.to, to: d.from, tags: d.tags, message: message, isReply: true}
}

// frame gives a query the marks of a long way: used hops, an ID, a traffic class,
// and the unfinished UDP checksum of a virtual device.
func (d datagram) frame() []byte {
	near, far := []byte{2, 1, 2, 3, 4, 5}, []byte{6, 7, 8, 9, 10, 11}
	frame, class, id, fragment, hops := slices.Concat(near, far), 0x28, 0x1234, 0, 3
	addresses, size := slices.Concat(d.from.Addr().AsSlice(), d.to.Addr().AsSlice()), 8+len(d.message)
	udp := append(words(int(d.from.Port()), int(d.to.Port()), size, 0), d.message...)
	if d.isReply {
		frame, class, id, fragment, hops = slices.Concat(far, near), 0, 0, 0x4000, 64
		if be.PutUint16(udp[6:], checksum(slices.Concat(addresses, words(17, size), udp))); be.Uint16(udp[6:]) == 0 {
			be.PutUint16(udp[6:], 0xFFFF)
		}
	} else {
		be.PutUint16(udp[6:], 0xBAD)
	}
	for i, tag := range d.tags {
		frame = append(frame, words(tag, 100+i)...)
	}
	if d.from.Addr().Is4() {
		ip := append(words(0x4500|class, 20+size, id, fragment, hops<<8|17, 0), addresses...)
		be.PutUint16(ip[10:], checksum(ip))
		frame = slices.Concat(frame, words(0x0800), ip)
	} else {
		frame = slices.Concat(frame, words(0x86DD, 0x6000|class<<4, id, size, 17<<8|hops), addresses)
	}
	return slices.Concat(frame, udp, bytes.Repeat([]byte{0xEE}, d.padding))
}

func checksum(data []byte) uint16 {
	sum := 0
	for i, b := range data {
		sum += int(b) << (8 * (1 - i%2))
	}
	for sum > 0xFFFF {
		sum = sum>>16 + sum&0xFFFF
	}
	return ^uint16(sum)
}

// ask builds a query for a name in wire form, whose letter case it keeps.
func ask[N wire.Name | string](name N, typ wire.Type, flags wire.Flags) []byte {
	return slices.Concat(words(0xCAFE, int(flags), 1, 0, 0, 0), []byte(name), words(int(typ), int(wire.ClassIN)))
}

func askA(name string) []byte { return ask(wire.MustName(name), wire.TypeA, wire.RD) }

const ednsDO = 0x8000

func withEDNS(message []byte, size, flags int, options ...[]byte) []byte {
	data := slices.Concat(options...)
	message = slices.Concat(message, []byte{0}, words(int(wire.TypeOPT), size, 0, flags, len(data)), data)
	message[11]++
	return message
}

func option(code, size int) []byte { return append(words(code, size), make([]byte, size)...) }

// patched returns a copy of data with other bytes at an offset, which counts from the end if negative.
func patched(data []byte, at int, with ...byte) []byte {
	data = slices.Clone(data)
	copy(data[(at+len(data))%len(data):], with)
	return data
}

func parse(tb testing.TB, message []byte) *wire.Query {
	var q wire.Query
	if !q.Parse(message) {
		tb.Fatalf("can't parse %x", message)
	}
	return &q
}

// answerOf packs a set that was fetched 100 s ago, and lasts an hour.
func answerOf(name string, typ wire.Type, data ...[]byte) *wire.Answer {
	owner, storedAt := wire.MustName(name), wire.Now()-100
	step := wire.AnswerStep{Answer: []wire.RRset{wire.NewRRset(owner, typ, 3600, data...)}, Status: wire.Secure, StoredAt: storedAt, Expires: storedAt + 3600}
	a := wire.Pack(owner, []wire.AnswerStep{step}, wire.PackOptions{Now: storedAt})
	return &a
}

func addressOf(name string, last byte) *wire.Answer {
	return answerOf(name, wire.TypeA, []byte{203, 0, 113, last})
}

// answerOfSize returns an answer to a query for www that makes a reply of the given size.
func answerOfSize(query []byte, size int, filler byte) *wire.Answer {
	const recordOverhead = 12
	return answerOf(www, wire.TypeA, bytes.Repeat([]byte{filler}, size-len(query)-recordOverhead))
}

const www = "www.example."
