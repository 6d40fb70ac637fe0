package fastpath

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A generator makes queries and answers from a seed.
type generator struct{ *rand.Rand }

func (g generator) oneIn(n int) bool { return g.IntN(n) == 0 }

// size favours small numbers, but reaches all below the limit.
func (g generator) size(limit int) int { return g.IntN(1 + g.IntN(1+g.IntN(limit))) }

// bytes returns no zero: a name with one inside is left to the daemon.
func (g generator) bytes(n int) []byte {
	out := make([]byte, n)
	for i := range out {
		if out[i] = byte('a' + g.IntN(26)); g.oneIn(4) {
			out[i] = byte(1 + g.IntN(255))
		}
	}
	return out
}

func (g generator) name() wire.Name {
	name := wire.Root
	for range g.IntN(7) {
		if child, ok := name.Child(string(g.bytes(1 + g.size(63)))); ok {
			name = child
		}
	}
	return name
}

func (g generator) set(name wire.Name, typ wire.Type, data ...[]byte) wire.RRset {
	set := wire.NewRRset(name, typ, uint32(5000+g.IntN(1<<(10+g.IntN(20)))), data...)
	if g.oneIn(2) {
		set.Sigs = [][]byte{g.bytes(40 + g.size(300))}
	}
	return set
}

// answer returns aliases that lead to records or to a denial.
func (g generator) answer(key wire.Key) *wire.Answer {
	storedAt := wire.Now() + 5 - wire.Time(g.IntN(1000))
	link := func() wire.AnswerStep {
		return wire.AnswerStep{Status: wire.Status(1 + g.IntN(2)), StoredAt: storedAt, Expires: storedAt + 5000, FixedTTL: g.oneIn(8), Local: g.oneIn(8)}
	}
	var chain []wire.AnswerStep
	name := key.Name()
	for range g.size(8) {
		alias, target := link(), g.name()
		alias.Answer = []wire.RRset{g.set(name, wire.TypeCNAME, []byte(target))}
		chain, name = append(chain, alias), target
	}
	last := link()
	if g.oneIn(3) {
		last.Rcode = wire.Rcode(g.IntN(2)) * wire.NXDomain
		last.Authority = []wire.RRset{g.set(name.Parent(), wire.TypeSOA, slices.Concat([]byte(g.name()), []byte(name), g.bytes(20)))}
	} else {
		data, size := make([][]byte, 1+g.size(60)), g.size(100)
		for i := range data {
			data[i] = g.bytes(size)
		}
		last.Answer = []wire.RRset{g.set(name, key.Type(), data...)}
	}
	if g.oneIn(6) {
		last.Cause = wire.Errorf(wire.EDESynthesized, "%x", g.bytes(g.size(40)))
	}
	a := wire.Pack(key.Name(), append(chain, last), wire.PackOptions{Now: storedAt, DO: key.DO(), HideTTL: g.oneIn(10)})
	return &a
}

func (g generator) query() []byte {
	name := []byte(g.name())
	for i, c := range name {
		if 'a' <= c && c <= 'z' && g.oneIn(2) {
			name[i] = c - 'a' + 'A'
		}
	}
	types := []wire.Type{wire.TypeA, wire.TypeAAAA, wire.TypeTXT, 65, 97, 0x4141, 0xFF00}
	const allButQROpcode = 0x07FF
	query := patched(ask(string(name), types[g.IntN(len(types))], wire.RD|wire.Flags(g.Uint32()&allButQROpcode)), 0, g.bytes(2)...)
	if g.oneIn(3) {
		return query
	}
	options := make([][]byte, g.size(6))
	for i := range options {
		options[i] = option(wire.OptionSubnet+1+g.IntN(20), g.size(40))
	}
	if g.oneIn(3) {
		options = append(options, g.subnet())
	}
	return withEDNS(query, g.IntN(3000), g.IntN(1<<16), options...)
}

func (g generator) subnet() []byte {
	addr, _ := netip.AddrFromSlice(g.bytes(4 + 12*g.IntN(2)))
	const emptyOPTEnd = 2
	return wire.NewSubnet(addr, uint8(g.IntN(addr.BitLen()+1))).AddTo(make([]byte, emptyOPTEnd))[emptyOPTEnd:]
}

func (g generator) datagram(message []byte) datagram {
	d := udp4(message)
	if g.oneIn(2) {
		d = udp6(message)
	}
	return d.tagged([]int{0x88A8, 0x8100}[g.IntN(3):]...).padded(g.size(30))
}

func (g generator) damage(message []byte) []byte {
	at := g.IntN(len(message))
	switch g.IntN(4) {
	case 0:
		return message[:at]
	case 1:
		return slices.Insert(slices.Clone(message), at, g.bytes(1)...)
	case 2:
		return patched(message, at, 0)
	}
	return patched(message, at, message[at]^1<<g.IntN(8))
}

// daemonWouldSend reports whether the daemon would answer a message with the
// whole of a stored answer.
func daemonWouldSend(message []byte, key wire.Key, a *wire.Answer) bool {
	var q wire.Query
	if !q.Parse(message) || q.Malformed || q.BadName || q.Subnet.Malformed || !q.Standard() || q.Version != 0 || q.Class != wire.ClassIN ||
		!q.Flags.Has(wire.RD) || !bytes.Equal(q.AppendKey(nil), key) {
		return false
	}
	return bytes.Equal(daemonReply(&q, a, 0, ourEDNSSize), a.AppendReply(nil, &q, 0, wire.MaxMessageLen, ourEDNSSize))
}

func TestKernelRepliesAsTheDaemonWould(t *testing.T) {
	const rounds, damagedPerRound = 3000, 5
	r, g := load(t), generator{rand.New(rand.NewPCG(53, 1232))}
	for round := 0; round < rounds && !t.Failed(); round++ {
		query := g.query()
		key := parse(t, query).AppendKey(nil)
		answer := g.answer(key)
		r.Remove(nil)
		r.Offer(key, answer)
		for i := range 1 + damagedPerRound {
			d := g.datagram(query)
			if i > 0 {
				d.message = g.damage(query)
			}
			frame := d.frame()
			verdict, out := r.run(frame)
			switch wanted := daemonWouldSend(d.message, key, answer); {
			case wanted && (i == 0 || verdict == xdpTX): // damage may leave a query that only the daemon reads
				r.wantReply(d, answer)
			case verdict != xdpPass || !bytes.Equal(out, frame):
				t.Errorf("round %d: verdict %d, want the frame passed up\n in %x\nout %x", round, verdict, frame, out)
			}
		}
	}
	if got := r.Stats(); got.Hits < rounds || got.Passed["over_size"] == 0 || got.Passed["not_plain"] < rounds {
		t.Errorf("the generator reached too few cases: %+v", got)
	}
}
