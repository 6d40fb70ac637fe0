package e2e

import (
	"encoding/binary"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

func zoneOf(origin string, records ...string) testenv.Config {
	return testenv.Config{"zones": testenv.Config{origin: testenv.Config{"records": records}}}
}

func TestLocalDataIsAnsweredFromTheKernel(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	delegated, forwarded := a.privateZone(t, "lab.lan.", "www A 10.0.1.1"), a.privateZone(t, "dev.lan.", "www A 10.0.2.1")
	a.file(t, "hosts", "10.0.0.9 printer.example printer\n")
	a.start(t, forwarding("dev.lan", forwarded.Addrs),
		zoneOf("lan", "nas A 10.0.0.5", "files CNAME nas", "*.apps A 10.0.0.6", "a.b TXT deep", "www.dev A 10.9.9.9",
			"lab NS ns.lab", fmt.Sprint("ns.lab A ", delegated.Addrs[0])),
		zoneOf("0.10.in-addr.arpa", "5.1 PTR nas.lan."),
		testenv.Config{"hosts_files": []string{"hosts"}, "local_records": []string{"db.alg13.example A 10.0.0.7", "version.bind CH TXT edge"}})
	for question, want := range map[string]string{
		"NAS.lan. A":                 "NOERROR aa 10.0.0.5",
		"nas.lan. AAAA":              "NOERROR aa",
		"b.lan. TXT":                 "NOERROR aa",
		"missing.lan. A":             "NXDOMAIN aa",
		"files.lan. A":               "NOERROR aa nas.lan. 10.0.0.5",
		"x.y.apps.lan. A":            "NOERROR aa 10.0.0.6",
		"www.lab.lan. A":             "NOERROR 10.0.1.1",
		"www.dev.lan. A":             "NOERROR 10.0.2.1",
		"5.1.0.10.in-addr.arpa. PTR": "NOERROR aa nas.lan.",
		"9.0.0.10.in-addr.arpa. PTR": "NOERROR aa printer.example.",
		"printer.example. A":         "NOERROR aa 10.0.0.9",
		"db.alg13.example. A":        "NOERROR aa 10.0.0.7",
		"www.alg13.example. A":       "NOERROR ad 192.0.2.1",
	} {
		a.wantFromKernel(t, question, want)
	}
	a.want(t, "version.bind. TXT", `NOERROR aa "edge"`, inClass(dns.ClassCHAOS))
	a.want(t, "version.bind. TXT", "NXDOMAIN ad")
	a.want(t, "nas.lan. A", "REFUSED", inClass(dns.ClassCHAOS))
	a.want(t, "version.bind. TXT", "REFUSED", inClass(dns.ClassHESIOD))
}

func TestEveryStepOfACNAMEChainIsRoutedAnew(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	// This forwarder gives its own idea of the target along with the alias.
	corp := a.privateZone(t, "corp.", "www CNAME db.corp.\ndb A 10.9.9.9\nout CNAME www.alg15.example.")
	a.start(t, forwarding("corp", corp.Addrs), zoneOf("lan", "shop CNAME alias.alg15.example.", "ping CNAME pong", "pong CNAME ping"),
		testenv.Config{"local_records": []string{"db.corp A 10.0.0.7", "www.alg13.example A 10.0.0.8"}})
	a.wantFromKernel(t, "www.corp. A", "NOERROR db.corp. 10.0.0.7")
	a.wantFromKernel(t, "out.corp. A", "NOERROR www.alg15.example. 192.0.2.1")
	a.wantFromKernel(t, "alias.alg13.example. A", "NOERROR www.alg13.example. 10.0.0.8")
	a.wantFromKernel(t, "shop.lan. A", "NOERROR aa alias.alg15.example. www.alg15.example. 192.0.2.1")
	a.wantFailure(t, "ping.lan. A", "loop")
}

func TestZoneChangesReachAllCachesAtOnce(t *testing.T) {
	a := newFixture(t, testenv.XDP("generic"))
	a.Tree.ZoneOf("unsigned.example.").Add("shop 86400 CNAME www.alg13.example.")
	a.start(t)
	// Each step's answer is in the kernel when the next command runs.
	step := func(direct, viaAlias string, command ...string) {
		t.Helper()
		a.do(t, command...)
		a.wantFromKernel(t, "www.alg13.example. A", direct)
		a.wantFromKernel(t, "shop.unsigned.example. A", viaAlias)
	}
	const public, alias = "NOERROR ad 192.0.2.1", "NOERROR www.alg13.example. "
	step(public, alias+"192.0.2.1", "zone", "list")
	step("NXDOMAIN aa", "NXDOMAIN www.alg13.example.", "zone", "add", "alg13.example")
	step("NOERROR aa 10.0.0.1", alias+"10.0.0.1", "record", "add", "alg13.example", "* 86400 A 10.0.0.1")
	step("NOERROR aa 10.0.0.2", alias+"10.0.0.2", "record", "add", "alg13.example", "www 86400 A 10.0.0.2")
	a.do(t, "backup", a.Dir+"/backup")
	step("NOERROR aa 10.0.0.1", alias+"10.0.0.1", "record", "delete", "alg13.example", "www", "A")
	step("NOERROR aa 10.0.0.3", alias+"10.0.0.3", "zone", "import", "alg13.example", a.file(t, "zone", "www A 10.0.0.3\n"))
	step(public, alias+"192.0.2.1", "zone", "delete", "alg13.example")
	step("NOERROR aa 10.0.0.2", alias+"10.0.0.2", "restore", a.Dir+"/backup")
}

func TestBadDataChangesNothing(t *testing.T) {
	a := newFixture(t).start(t, zoneOf("fixed", "www A 10.0.0.9"))
	a.do(t, "zone", "add", "lan", "www A 10.0.0.1")
	before := a.do(t, "zone", "export", "lan")
	a.refuses(t, []string{"zone", "import", "lan", a.file(t, "bad.zone", "www A 10.0.0.2\n\nftp A 10.0.0\n")}, "bad.zone:3")
	a.refuses(t, []string{"record", "add", "lan", "ftp A 10.0.0.3", "www CNAME ftp"}, "CNAME")
	a.refuses(t, []string{"record", "add", "nosuch", "www A 10.0.0.3"}, "nosuch")
	a.refuses(t, []string{"record", "add", "fixed", "ftp A 10.0.0.3"}, "config")
	a.refuses(t, []string{"zone", "add", "lan"}, "exists")
	a.refuses(t, []string{"restore", a.file(t, "backup", "no backup")})
	if after := a.do(t, "zone", "export", "lan"); after != before {
		t.Errorf("the zone was\n%s\nand is\n%s", before, after)
	}
	a.want(t, "www.lan. A", "NOERROR aa 10.0.0.1")
	a.want(t, "ftp.lan. A", "NXDOMAIN aa")
}

func TestOverridesThatClashAreNotStored(t *testing.T) {
	a := newFixture(t).start(t)
	a.do(t, "zone", "add", "a.lan", "shop.example. A 10.0.0.1")
	a.do(t, "zone", "add", "b.lan", "shop.example. CNAME www.b.lan.")
	a.do(t, "backup", a.Dir+"/backup")
	a.do(t, "zone", "import", "b.lan", a.file(t, "zone", "www A 10.0.0.2\n"))
	a.reload(t, testenv.Config{"local_records_override": true})

	a.refuses(t, []string{"record", "add", "b.lan", "shop.example. CNAME www"}, "shop.example", "CNAME")
	a.refuses(t, []string{"zone", "add", "c.lan", "shop.example. CNAME www"}, "shop.example", "CNAME")
	a.refuses(t, []string{"restore", a.Dir + "/backup"}, "shop.example", "CNAME")
	a.restart(t, syscall.SIGINT)
	a.want(t, "shop.example. A", "NOERROR aa 10.0.0.1")
	a.want(t, "www.b.lan. A", "NOERROR aa 10.0.0.2")
}

func TestFilesLoadAsEditorsSaveThem(t *testing.T) {
	const bom = "\ufeff"
	for name, save := range map[string]func(string) string{
		"BOM and CRLF": func(text string) string { return bom + strings.ReplaceAll(text, "\n", "\r\n") },
		"UTF-16": func(text string) string {
			data, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(bom+text)))
			return string(data)
		},
	} {
		t.Run(name, func(t *testing.T) {
			a := newFixture(t)
			zoneFile, script := a.file(t, "zone", save("www A 10.0.0.1\n")), a.file(t, "a.lua", save(answering("10.0.0.2")))
			a.start(t, testenv.Config{
				"zones":       testenv.Config{"lan": testenv.Config{"file": "zone"}},
				"hosts_files": []string{a.file(t, "hosts", save("10.0.0.3 printer.example\n"))},
				"scripting":   testenv.Config{"enabled": true, "subdomains": []string{"stored"}, "files": testenv.Config{"dyn": "a.lua"}},
			})
			a.do(t, "zone", "import", "office", zoneFile)
			a.do(t, "script", "set", "stored", script)
			for name, want := range map[string]string{
				"www.lan.": "aa 10.0.0.1", "www.office.": "aa 10.0.0.1", "dyn.": "10.0.0.2", "stored.": "10.0.0.2", "printer.example.": "aa 10.0.0.3",
			} {
				a.want(t, name+" A", "NOERROR "+want)
			}
		})
	}
}
