package cli

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream/upstreamtest"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestQuery(t *testing.T) {
	withAndWithoutDaemon(t, nil, func(s *site) {
		trace := s.prints("; alias. A: NOERROR, DNSSEC secure", "query", "alias", "--trace").stdout
		for _, want := range []string{"route ", " ms  ask     127.0.0.1:", "|  ", "dnssec ", "CNAME", "192.0.2.1"} {
			if !strings.Contains(trace, want) {
				s.Errorf("the trace lacks %q:\n%s", want, trace)
			}
		}
		if plain, signed := decoded[control.Answer](s, "query", "www", "aaaa"), decoded[control.Answer](s, "query", "www", "aaaa", "--dnssec"); len(plain.Answer) != 1 || len(signed.Answer) != 2 {
			s.Errorf("want a signature only with --dnssec, got %v and %v", plain.Answer, signed.Answer)
		}
		s.prints("NXDOMAIN, DNSSEC secure", "query", "missing")
		s.prints("no such records", "query", "www", "MX")
		s.prints("PTR localhost.", "query", "127.0.0.1")
		s.prints(`TXT "\027[2J\010\155"`, "query", "evil", "TXT")
		s.fails("BOGUS", "query", "www", "BOGUS")
		s.fails("REFUSED", "query", "www", "AXFR")
		if out := s.prints(`\027x.`, "query", "\x1bx", "--trace").stdout + s.fails("", "query", "\x1b..").stderr; strings.Contains(out, "\x1b") {
			s.Errorf("an escape got through: %q", out)
		}
	})
}

func TestQueryThatFailsValidation(t *testing.T) {
	withAndWithoutDaemon(t, nil, func(s *site) {
		s.root.SetHooks(zone.For("www.", dns.TypeA, zone.Strip(dns.TypeRRSIG)))
		if out := s.fails("SERVFAIL", "query", "www").stdout; !strings.Contains(out, "DNSSEC bogus") || !strings.Contains(out, "(EDE ") {
			s.Errorf("want the verdict and its cause, got:\n%s", out)
		}
		s.prints("A 192.0.2.1", "query", "www", "--cd")
	})
}

func TestQueryWithSearch(t *testing.T) {
	s := newSite(t, settings{"search": []string{"none", "corp"}, "local_records": []string{"db.prod.corp. A 192.0.2.5", "db.corp. A 192.0.2.6"}})
	s.prints("NXDOMAIN", "query", "db.prod")
	s.prints("db.prod.corp. 3600 IN A 192.0.2.5", "query", "db.prod", "--search")
	s.prints("NXDOMAIN", "query", "db.prod.", "--search")
	s.prints("A 192.0.2.6", "query", "db", "--search")
	s.prints("; no.such. A: NXDOMAIN", "query", "no.such", "--search")
}

func TestCache(t *testing.T) {
	t.Parallel()
	for _, running := range []bool{true, false} {
		s := newSite(t, nil)
		stop := s.start()
		s.serves("www.", "192.0.2.1")
		s.serves("a.b.ent.", "192.0.2.3")
		if !running {
			stop()
		}
		s.prints("IN A 192.0.2.1", "cache", "lookup", "www")
		s.fails("not cached", "cache", "lookup", "www", "AAAA")
		s.fails("not cached", "cache", "lookup", "x.y.www", "A")
		s.prints("; www. A: answer, NOERROR, DNSSEC secure", "cache", "lookup", "x.y.www", "A", "--closest")
		s.prints("wrote", "cache", "dump", s.path("dump"))

		s.prints("flushed", "cache", "flush", "ent")
		s.prints("192.0.2.3", "cache", "lookup", "a.b.ent")
		s.prints("flushed", "cache", "flush", "ent", "--subtree")
		s.fails("not cached", "cache", "lookup", "a.b.ent")
		s.prints("192.0.2.1", "cache", "lookup", "www")
		s.prints("flushed", "cache", "flush", "--all")
		s.fails("not cached", "cache", "lookup", "www")

		s.fails("", "cache", "load", s.write("junk", "junk"))
		s.prints("loaded", "cache", "load", s.path("dump"))
		s.prints("192.0.2.3", "cache", "lookup", "a.b.ent")
	}
}

func TestCacheResize(t *testing.T) {
	s := newSite(t, nil)
	s.fails("no daemon", "cache", "resize", "64MiB")
	s.start()
	s.prints("of 64MiB", "cache", "resize", "64MiB")
	s.fails("cache.size", "cache", "resize", "1")
	s.fails("lots", "cache", "resize", "lots")
	if size := decoded[control.Status](s, "status").Cache.Size; size != 64<<20 {
		t.Errorf("the size is %d", size)
	}
}

func TestRunFlagsOutlastAReload(t *testing.T) {
	s := newSite(t, settings{"dnssec": false})
	forwarder := upstreamtest.Start(t, upstreamtest.Answering("192.0.2.53"))
	s.start("--listen", "127.0.0.2:0", "--forward", forwarder.Addr.String())
	if r := s.prints("reloaded", "reload"); strings.Contains(r.stderr, "restart") {
		t.Errorf("nothing changed, but: %s", r.stderr)
	}
	s.prints("Listening 127.0.0.2:", "status")
	s.serves("www.", "192.0.2.53")
}
