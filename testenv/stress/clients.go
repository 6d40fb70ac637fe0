package main

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/flood"
)

const (
	// replyTimeout is past the 10 s within which the daemon answers. No query is repeated.
	replyTimeout = 15 * time.Second
	maxWaiting   = 2000
)

// A route is the way that a query is sent.
type route struct{ ipv6, do, tcp, tls bool }

// drawRoute sends one query in ten over TCP, and one in fifty over TLS.
func drawRoute(random *rand.Rand) route {
	transport := random.IntN(50)
	return route{ipv6: random.IntN(2) == 0, do: random.IntN(3) == 0, tcp: transport < 5, tls: transport == 5}
}

// ask sends one query, and has the judge see what comes of it.
func (s *soak) ask(t truth, r route) {
	stranger, options := testenv.Stranger4, []testenv.QueryOption{testenv.Within(replyTimeout)}
	if r.ipv6 {
		stranger, options = testenv.Stranger6, append(options, testenv.IPv6)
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
		options = append(options, testenv.From(stranger), testenv.Within(time.Second))
	}
	x := exchange{truth: t, stream: r.tcp || r.tls, sent: time.Now()}
	x.reply, x.err = s.Exchange(t.name, t.qtype, options...)
	x.ended = time.Now()
	s.judge.checkExchange(x)
}

// keepAsking returns once ctx has ended and all replies are in.
func (s *soak) keepAsking(ctx context.Context, random *rand.Rand, rate int) {
	var clients sync.WaitGroup
	defer clients.Wait()
	waiting := make(chan struct{}, maxWaiting)
	for range flood.Pace(ctx, rate) {
		t, r := s.draw(random), drawRoute(random)
		waiting <- struct{}{}
		clients.Go(func() {
			s.ask(t, r)
			<-waiting
		})
	}
}
