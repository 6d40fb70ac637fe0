package cli

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
)

func TestZones(t *testing.T) {
	withAndWithoutDaemon(t, settings{"zones": settings{"fixed.example": settings{"records": []string{"@ A 192.0.2.9"}}}}, func(s *site) {
		s.prints("stored zone office.example. with 0 records", "zone", "add", "Office.Example", "--missing", "nodata")
		s.fails("already exists", "zone", "add", "office.example.")
		s.fails("in the config", "zone", "add", "fixed.example")
		s.fails("neither", "zone", "add", "other.example", "--missing", "silence")
		s.prints("with 3 records", "zone", "import", "office.example",
			s.write("good.zone", "\ufeffwww 300 A 192.0.2.1\r\nodd\\032name TXT \"a;b\\009\\200\"\r\nraw TYPE10 \\# 2 1b00\r\n"))
		s.prints("fixed.example. 1 nxdomain config office.example. 3 nodata data.db", "zone", "list")

		s.fails("bad.zone:2:", "zone", "import", "office.example", s.write("bad.zone", "www A 192.0.2.2\nmail A nonsense\n"))
		s.fails("no records", "zone", "import", "office.example", "-")
		s.fails("is a folder", "zone", "import", "office.example", s.dir)
		s.prints("www.office.example. 300 IN A 192.0.2.1", "query", "www.office.example")

		s.prints("", "zone", "export", "office.example", s.path("out.zone"))
		s.prints("deleted", "zone", "delete", "office.example")
		s.fails("not found", "zone", "export", "office.example", s.path("out.zone"))
		s.prints("with 3 records", "zone", "import", "office.example", s.path("out.zone"))
		if again := s.prints("", "zone", "export", "office.example").stdout; again != s.read("out.zone") {
			s.Errorf("the export changed on its way round:\n%s\n%s", s.read("out.zone"), again)
		}
		if drafts, _ := filepath.Glob(s.path(".shortstop-*")); drafts != nil {
			s.Errorf("drafts were left behind: %v", drafts)
		}
	})
}

func TestAnExportCanBePipedIntoAnImport(t *testing.T) {
	s := newSite(t, nil)
	s.prints("", "zone", "add", "office.example", "www A 192.0.2.1")
	from, to := io.Pipe()
	imported := make(chan int)
	var log lockedBuffer
	go func() {
		imported <- Main(t.Context(), []string{"zone", "import", "office.example", "-", "--config", s.path("config.json")}, from, &log, &log)
	}()
	if _, err := to.Write(nil); err != nil { // it returns once the import is reading
		t.Fatal(err)
	}
	_, _ = io.WriteString(to, s.prints("", "zone", "export", "office.example").stdout)
	if to.Close(); <-imported != 0 {
		t.Error(log.String())
	}
}

func TestZoneNamesThatAreOddInAPath(t *testing.T) {
	s := newSite(t, nil)
	for _, name := range []string{".", "0/25.2.0.192.in-addr.arpa.", "a%2f?b#."} {
		s.prints("stored zone "+name, "zone", "add", name)
		s.prints("A 192.0.2.1", "record", "add", name, "www A 192.0.2.1")
		s.prints("deleted 1 record", "record", "delete", name, "www")
		s.prints("deleted", "zone", "delete", name)
	}
	s.fails("name", "zone", "delete", "")
	s.fails("name", "zone", "delete", "..")
}

func TestRecords(t *testing.T) {
	withAndWithoutDaemon(t, nil, func(s *site) {
		const zone = "office.example"
		s.fails("not found", "record", "add", zone, "www A 192.0.2.1")
		s.prints("", "zone", "add", zone)
		s.prints("www.office.example. 300 IN A 192.0.2.1", "record", "add", zone, "www", "300", "A", "192.0.2.1")
		s.prints("", "record", "add", zone, "www 300 A 192.0.2.2", "www AAAA 2001:db8::1", "@ MX 10 mail", `1 TXT "a  b"`)
		s.fails("nonsense", "record", "add", zone, "new A 192.0.2.3", "new A nonsense")
		if warning := s.prints("", "record", "add", zone, "far.example. A 192.0.2.4").stderr; !strings.Contains(warning, "outside the zone") {
			s.Errorf("no warning of a record outside the zone: %q", warning)
		}
		if all, some := decoded[[]control.Record](s, "record", "list", zone), decoded[[]control.Record](s, "record", "list", zone, "WWW", "a"); len(all) != 6 || len(some) != 2 {
			s.Errorf("want 6 records, 2 of them www A; got %v and %v", all, some)
		}
		s.fails("not found", "record", "delete", zone, "www A 192.0.2.3")
		s.prints("deleted 1 record", "record", "delete", zone, "www 60 IN A 192.0.2.1")
		s.prints("deleted 1 record", "record", "delete", zone, "@", "MX", "10", "MAIL.office.example.")
		s.prints("deleted 1 record", "record", "delete", zone, `1 TXT "a  b"`)
		s.prints("A 192.0.2.2", "query", "www."+zone)
		s.prints("deleted 2 records", "record", "delete", zone, "www")
		s.prints("NXDOMAIN", "query", "www."+zone)
	})
}

func answering(addr string) string { return `return { dns.a_record(qname, "` + addr + `", 300) }` }

func TestScripts(t *testing.T) {
	withAndWithoutDaemon(t, settings{"scripting": settings{"enabled": true, "subdomains": []string{"dyn.example"}}}, func(s *site) {
		good := s.write("good.lua", answering("192.0.2.7"))
		s.prints("x.dyn.example. 300 IN A 192.0.2.7", "script", "test", good, "x.dyn.example")
		s.prints("returns nil", "script", "test", s.write("nil.lua", "return nil"), "x.dyn.example")
		s.fails("loop.lua", "script", "test", s.write("loop.lua", "while true do end"), "x.dyn.example")
		s.prints("[]", "script", "list", "--json")

		if warning := s.prints("stored", "script", "set", "dyn.example", good).stderr; strings.Contains(warning, "does not answer") {
			s.Errorf("warned of a script that answers: %s", warning)
		}
		s.fails("bad.lua line 2", "script", "set", "dyn.example", s.write("bad.lua", "local x\nreturn return"))
		s.fails("limit", "script", "set", "dyn.example", s.write("huge.lua", strings.Repeat("-", 1<<20+1)))
		s.prints(answering("192.0.2.7"), "script", "get", "dyn.example")
		s.prints("A 192.0.2.7", "query", "x.dyn.example")

		if r := s.run("return nil", "script", "set", "idle.example", "-"); r.status != 0 || !strings.Contains(r.stderr, "does not answer") {
			s.Errorf("want a warning of a script that the config does not run, got %+v", r)
		}
		s.prints("idle.example. no 10 data.db", "script", "list")
		s.prints("deleted", "script", "delete", "dyn.example")
		s.fails("not found", "script", "delete", "dyn.example")
		s.fails("not found", "script", "get", "dyn.example")
	})
}

func TestAChangeReachesClientsAtOnce(t *testing.T) {
	s := newSite(t, nil)
	s.start()
	s.serves("www.", "192.0.2.1")
	s.prints("", "zone", "add", "www", "@ A 192.0.2.2")
	s.serves("www.", "192.0.2.2")
	s.prints("", "script", "set", "www", s.write("s.lua", answering("192.0.2.3")))
	s.serves("www.", "192.0.2.3")
}

func TestBackupAndRestore(t *testing.T) {
	withAndWithoutDaemon(t, nil, func(s *site) {
		s.prints("", "zone", "add", "old.example")
		s.prints("wrote", "backup", s.path("backup"))
		if info, err := os.Stat(s.path("backup")); err != nil || info.Mode().Perm() != 0o600 {
			s.Errorf("want a file for its owner alone, got %v, %v", info, err)
		}
		s.fails("no such file", "backup", s.path("nowhere/backup"))
		s.prints("", "zone", "add", "new.example")
		whole := s.read("backup")
		s.fails("", "restore", s.write("cut", whole[:len(whole)-1]))
		s.prints("new.example.", "zone", "list")
		s.prints("restored", "restore", s.path("backup"))
		if zones := decoded[[]control.Zone](s, "zone", "list"); len(zones) != 1 || zones[0].Name != "old.example." {
			s.Errorf("want old.example. alone, got %v", zones)
		}
	})
}

func TestRestoreOverADamagedFile(t *testing.T) {
	s := newSite(t, nil)
	s.prints("", "zone", "add", "old.example")
	s.prints("", "backup", s.path("backup"))
	damaged := s.read("state/data.db")[:5000]
	s.write("state/data.db", damaged)
	s.fails("shortstop restore", "zone", "add", "new.example")
	s.fails("", "restore", s.write("junk", "junk"))
	if s.read("state/data.db") != damaged {
		t.Fatal("the damaged file was changed")
	}
	aside := strings.Fields(s.prints("restored", "restore", s.path("backup")).stderr)
	if s.read("state/"+filepath.Base(aside[len(aside)-1])) != damaged {
		t.Error("the damaged file was not kept")
	}
	s.prints("old.example.", "zone", "list")
}

func TestDataHeldByADaemonOutOfReach(t *testing.T) {
	t.Parallel()
	s := newSite(t, nil)
	s.start()
	s.configure(settings{"control_socket": "other.sock"})
	other := s.path("other.json") // by its own config's path, the daemon would be found
	testenv.Check(t, os.Rename(s.path("config.json"), other))
	s.fails("give the --config", "zone", "add", "new.example", "--config", other)
	s.fails("give the --config", "zone", "list", "--config", other)
	s.prints("A 192.0.2.1", "query", "www", "--config", other)
}
