package udp

import (
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
)

func TestQueriesThatNobodyReadsAreAStall(t *testing.T) {
	s, err := Bind(Options{Addrs: []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:0")}, MaxUDPSize: 512, Gate: admit.New(admit.Policy{})})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	wantStall := func(when string, want bool) {
		t.Helper()
		if err := s.CheckProgress(); (err != nil) != want {
			t.Errorf("%s: got %v", when, err)
		}
	}
	wantStall("idle", false)
	wantStall("still idle", false)
	client, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(s.Addrs()[0]))
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	if _, err := client.Write([]byte("query")); err != nil {
		t.Fatal(err)
	}
	for deadline := time.Now().Add(time.Minute); !slices.ContainsFunc(s.udp, (*udpSocket).hasQueries) && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	wantStall("a query has just come", false)
	wantStall("it is still there", true)
	for _, socket := range s.udp {
		socket.Queries.Add(1)
	}
	wantStall("busy, but reading", false)
}
