package zone_test

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func query(name string, qtype uint16) *dns.Msg { return new(dns.Msg).SetQuestion(name, qtype) }

func check[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func sampleServer() *zone.Server {
	return zone.NewServer(zone.New("example.", zone.Sample, zone.Options{}))
}

func TestServerAndHooks(t *testing.T) {
	const good = "NOERROR aa | www A | |"
	www, medium := query("www.example.", dns.TypeA), query("medium.example.", dns.TypeTXT)
	signed := www.Copy().SetEdns0(1232, true)
	refuse := zone.Rcode(dns.RcodeRefused)

	for name, tc := range map[string]struct {
		query *dns.Msg
		tcp   bool
		hook  zone.Hook
		want  string
	}{
		"DO":                {query: signed, want: "NOERROR aa | www A+ | | OPT"},
		"foreign name":      {query: query("test.", dns.TypeA), want: "REFUSED | | |"},
		"no question":       {query: new(dns.Msg), want: "FORMERR | | |"},
		"too long":          {query: medium, want: "NOERROR aa tc | | |"},
		"fits EDNS":         {query: medium.Copy().SetEdns0(1232, false), want: "NOERROR aa | medium TXT | | OPT"},
		"fits TCP":          {query: medium, tcp: true, want: "NOERROR aa | medium TXT | |"},
		"Oversize":          {query: medium, hook: zone.Oversize(), want: "NOERROR aa | medium TXT | |"},
		"Truncate":          {query: signed, hook: zone.Truncate(), want: "NOERROR aa tc | | | OPT"},
		"Truncate over TCP": {query: www, tcp: true, hook: zone.Truncate(), want: good},
		"Drop":              {query: www, hook: zone.Drop()},
		"Strip":             {query: signed, hook: zone.Strip(dns.TypeRRSIG), want: "NOERROR aa | www A | | OPT"},
		"RejectEDNS":        {query: signed, hook: zone.RejectEDNS(), want: "FORMERR | | |"},
		"RejectEDNS, plain": {query: www, hook: zone.RejectEDNS(), want: good},
		"For this":          {query: www, hook: zone.For("WWW.example", 0, refuse), want: "REFUSED | | |"},
		"For another":       {query: www, hook: zone.For("", dns.TypeMX, refuse), want: good},
		"Mangle":            {query: www, hook: zone.Mangle(func(p []byte) []byte { return p[:len(p)-1] }), want: "junk"},
		"Spoof":             {query: www, hook: zone.Spoof(func(m *dns.Msg) { m.Answer = nil }), want: "NOERROR aa | | |; " + good},
	} {
		t.Run(name, func(t *testing.T) {
			s := sampleServer()
			if tc.hook != nil {
				s.SetHooks(tc.hook)
			}
			var replies []string
			for _, packet := range s.Handle(t.Context(), zone.Query{TCP: tc.tcp}, check(tc.query.Pack())) {
				if m := new(dns.Msg); m.Unpack(packet) == nil {
					replies = append(replies, summary(m))
				} else {
					replies = append(replies, "junk")
				}
			}
			if got := strings.Join(replies, "; "); got != tc.want {
				t.Errorf("got %q, want %q", got, tc.want)
			}
		})
	}
}

func TestHooksLeaveTheZoneAlone(t *testing.T) {
	s := sampleServer()
	s.SetHooks(zone.First(1, zone.Rewrite(func(m *dns.Msg) { m.Answer[0].Header().Ttl = 1 })))
	for _, want := range []uint32{1, zone.DefaultTTL} {
		if got := s.Respond(query("www.example.", dns.TypeA)).Answer[0].Header().Ttl; got != want {
			t.Errorf("got TTL %d, want %d", got, want)
		}
	}
}

func TestHierarchyInMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := zone.Standard()
		root, packet := h.ServerOf("."), check(query("Example.", dns.TypeNS).Pack())
		expect := func(addr netip.Addr, wantTime time.Duration, wantErr error) {
			t.Helper()
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
			defer cancel()
			start := time.Now()
			if _, err := h.Exchange(ctx, addr, false, packet); !errors.Is(err, wantErr) || time.Since(start) != wantTime {
				t.Errorf("got %v after %v, want %v after %v", err, time.Since(start), wantErr, wantTime)
			}
		}
		root.SetHooks(zone.Delay(time.Second))
		expect(h.RootAddrs()[0], time.Second, nil)
		root.SetHooks(zone.Drop())
		expect(h.RootAddrs()[1], 5*time.Second, context.DeadlineExceeded)
		expect(netip.MustParseAddr("192.0.2.1"), 0, syscall.EHOSTUNREACH)

		if got := []int{h.Log.Total(), root.Log.Count("example", dns.TypeNS), root.Log.Count("", dns.TypeA)}; !slices.Equal(got, []int{2, 2, 0}) {
			t.Errorf("the logs count %v", got)
		}
		if reply := h.ServerOf("test.").Respond(query("glueless.test.", dns.TypeA)); len(reply.Ns) != 1 || len(reply.Extra) != 0 {
			t.Errorf("want a referral without glue, got\n%v", reply)
		}
	})
}

func TestListenerPipelinesAndCloses(t *testing.T) {
	s := sampleServer()
	s.SetHooks(zone.For("alias.example.", 0, zone.Delay(time.Hour)), zone.CloseAfter(0))
	listener := check(s.Listen(netip.MustParseAddrPort("127.0.0.1:0")))
	defer listener.Close()

	conn := check(dns.Dial("tcp", listener.Addr.String()))
	defer conn.Close()
	pipelined := []byte{}
	for _, name := range []string{"alias.example.", "www.example."} {
		packet := check(query(name, dns.TypeA).Pack())
		pipelined = slices.Concat(pipelined, []byte{0, byte(len(packet))}, packet)
	}
	check(conn.Conn.Write(pipelined))
	if got := summary(check(conn.ReadMsg())); got != "NOERROR aa | www A | |" {
		t.Errorf("the first reply is %q", got)
	}
	if _, err := conn.ReadMsg(); !errors.Is(err, io.EOF) {
		t.Errorf("got %v, want the connection closed", err)
	}
}
