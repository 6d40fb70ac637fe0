package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/flood"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const (
	changingZone = "changing.example."
	changingTTL  = 5
	// changingLag adds to the TTL the time that a reply may take from its server into the cache.
	changingLag   = (changingTTL + 5) * time.Second
	forwardedZone = "corp.test."
	blockedName   = "ads.wild.unsigned.example."
	listFile      = "blocked.txt"
	listRule      = "||ads.wild.unsigned.example^\n"
	printerRecord = "printer.lan. A 192.0.2.9"
)

var (
	signedZones   = []string{"alg8.example.", "alg10.example.", "alg13.example.", "alg14.example.", "alg15.example.", "nsec3.example.", "glueless.test."}
	unsignedZones = []string{"unsigned.example.", "unsigned.test."}
)

// A model is the name servers of the soak, and the right answer for every name.
type model struct {
	*testenv.Network
	forwarder *zone.Server
	changing  [8]history
	stored    []*storedItem
}

func newModel() (w *model, err error) {
	w = &model{stored: newStoredItems()}
	tree := zone.Standard()
	tree.Add(changingZone, "", zone.Options{})
	tree.Add(operatedZone, zone.Sample, zone.Options{Keys: tree.ZoneOf("bogus.example.").Keys()})
	if w.Network, err = testenv.NewNetwork(tree); err != nil {
		return nil, err
	}
	for n := range w.changing {
		w.change(n)
	}
	if w.forwarder, err = w.StartPrivateZone(forwardedZone, "* A 192.0.2.77"); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

// numbered returns an address that no other number has.
func numbered(n int) string {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}).String()
}

func changingName(n int) string { return fmt.Sprintf("host%d.%s", n, changingZone) }

// change gives one of the changing names, each in its turn, the nth address.
func (w *model) change(n int) {
	host := n % len(w.changing)
	w.changing[host].record(numbered(n), func() writeResult {
		w.Tree.ZoneOf(changingZone).Replace(fmt.Sprintln(changingName(host), changingTTL, "A", numbered(n)))
		return acknowledged
	})
}

func (w *model) keepChanging(ctx context.Context) {
	for n := range flood.Pace(ctx, 4) {
		w.change(len(w.changing) + n)
	}
}

func (w *model) setHooks(hooks ...zone.Hook) {
	w.forwarder.SetHooks(hooks...)
	w.Tree.EachServer(func(s *zone.Server) { s.SetHooks(hooks...) })
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func newLabel(random *rand.Rand) string { return strconv.FormatUint(random.Uint64(), 36) + "." }

// randomQuestion returns a question. Half are for hot or new names, and the other kinds are equally common.
func (w *model) randomQuestion(random *rand.Rand) expectation {
	t := expectation{qtype: dns.TypeA, upstream: true}
	origin, label := pick(random, unsignedZones...), newLabel(random)
	if t.secure = random.IntN(2) == 0; t.secure {
		origin = pick(random, signedZones...)
	}
	switch random.IntN(18) {
	case 0, 1:
		t.name, t.data = "www."+origin, "192.0.2.1"
	case 2:
		t.name, t.qtype, t.data = "WwW."+origin, dns.TypeAAAA, "2001:db8::1"
	case 3:
		t.name, t.data = "alias."+origin, "www."+origin+" 192.0.2.1"
	case 4, 5, 6, 7, 8:
		t.name, t.data = label+"wild."+origin, "192.0.2.2"
	case 9:
		t.name, t.rcode = label+origin, dns.RcodeNameError
	case 10:
		t.name, t.qtype = "www."+origin, dns.TypeSRV
	case 11:
		t.name, t.rcode, t.secure = pick(random, "www.bogus.example.", "www.expired.example.", label+"wild.bogus.example."), dns.RcodeServerFailure, false
	case 12:
		host := random.IntN(len(w.changing))
		t.name, t.history, t.lag, t.secure = changingName(host), &w.changing[host], changingLag, true
	case 13:
		t.name, t.data, t.secure = pick(random, "www.", label)+forwardedZone, "192.0.2.77", false
	case 14:
		return expectation{name: pick(random, "", label) + blockedName, qtype: dns.TypeA, rcode: dns.RcodeNameError}
	case 15:
		return expectation{name: "printer.lan.", qtype: dns.TypeA, data: "192.0.2.9", silent: random.IntN(4) == 0}
	default:
		s := pick(random, w.stored...)
		return expectation{name: pick(random, "www.", "www.", label) + s.name, qtype: dns.TypeA, history: &s.history}
	}
	return t
}

// config is what makes the daemon agree with randomQuestion.
func (w *model) config(d *testenv.Daemon) error {
	var scripted []string
	for _, s := range w.stored {
		if s.isScript {
			scripted = append(scripted, s.name)
		}
	}
	return errors.Join(d.WriteFile(listFile, listRule), d.Configure(testenv.Config{
		"cache":         testenv.Config{"min_ttl": 0},
		"forward_zones": testenv.Config{forwardedZone: testenv.Config{"servers": w.forwarder.Addrs}},
		"blocking":      testenv.Config{"lists": []string{listFile}},
		"local_records": []string{printerRecord},
		"scripting":     testenv.Config{"enabled": true, "subdomains": scripted},
	}))
}

const (
	// replyTimeout is past the 10 s within which the daemon answers. No query is repeated.
	replyTimeout = 15 * time.Second
	maxWaiting   = 2000
)

// A transport is the way that a query is sent.
type transport struct{ ipv6, do, tcp, tls bool }

// randomTransport sends one query in ten over TCP, and one in fifty over TLS.
func randomTransport(random *rand.Rand) transport {
	n := random.IntN(50)
	return transport{ipv6: random.IntN(2) == 0, do: random.IntN(3) == 0, tcp: n < 5, tls: n == 5}
}

// ask sends one query, and has the checker see what comes of it.
func (s *soak) ask(t expectation, r transport) {
	denied, options := testenv.Denied4, []testenv.QueryOption{testenv.Within(replyTimeout)}
	if r.ipv6 {
		denied, options = testenv.Denied6, append(options, testenv.IPv6)
	}
	if r.do {
		options = append(options, testenv.DO)
	}
	if r.tls {
		options = append(options, testenv.TLS(s.certificate))
	} else if r.tcp {
		options = append(options, testenv.TCP)
	}
	if t.silent {
		options = append(options, testenv.From(denied), testenv.Within(time.Second))
	}
	x := exchange{expectation: t, stream: r.tcp || r.tls, sent: time.Now()}
	x.reply, x.err = s.Exchange(t.name, t.qtype, options...)
	x.ended = time.Now()
	s.checker.checkExchange(x)
}

// keepAsking returns once ctx has ended and all replies are in.
func (s *soak) keepAsking(ctx context.Context, random *rand.Rand, rate int) {
	var clients sync.WaitGroup
	defer clients.Wait()
	waiting := make(chan struct{}, maxWaiting)
	for range flood.Pace(ctx, rate) {
		t, r := s.randomQuestion(random), randomTransport(random)
		waiting <- struct{}{}
		clients.Go(func() {
			s.ask(t, r)
			<-waiting
		})
	}
}
