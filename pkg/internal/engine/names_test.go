package engine

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

func TestNamesForClients(t *testing.T) {
	o, dir, client := newObserved(t), t.TempDir(), testClient.Addr.Addr()
	write := func(name, text string) { testenv.Check(t, os.WriteFile(dir+"/"+name, []byte(text), 0o600)) }
	write("hosts", "10.0.0.5 printer.lan\n")
	write("leases", fmt.Sprintf("0 m1 %s laptop *\n0 m2 10.0.0.2 nas *\n0 m3 10.0.0.3 secret *\n0 m5 10.0.0.5 tv *\n", client))
	var err error
	o.cfg, err = config.Parse(fmt.Appendf(nil, `{
		"state_dir": ".", "dnssec": false, "root_servers": [%q], "query_log": {"enabled": true, "path": "queries"},
		"zones": {"lan": {"records": ["nas A 10.9.9.9"]}}, "hosts_files": ["hosts"], "dhcp_leases": [{"file": "leases"}],
		"client_names": {"::ffff:10.0.0.5": "The TV"},
		"views": [{"name": "kids", "clients": ["%s"]}, {"name": "staff", "client_ids": ["s"], "local_records": ["secret.lan. A 10.8.8.8"]}]
	}`, o.server, client), dir+"/config.json")
	testenv.Check(t, err)
	var want []string
	expect := func(name string, typ wire.Type, ending string) {
		o.ask(name, typ)
		want = append(want, ending)
	}
	change := func(name, text string) {
		write(name, text)
		testenv.Check(t, o.pollNames())
		testenv.Check(t, o.pollNames())
	}
	o.run(Serve, func() {
		expect("laptop.lan", wire.TypeA, fmt.Sprintf("→ %s (TTL: 60) view=kids client_name=laptop.lan", client))
		expect("nas.lan", wire.TypeA, "→ 10.9.9.9")
		expect("secret.lan", wire.TypeA, "→ NXDOMAIN")
		expect("tv.lan", wire.TypeA, "→ 10.0.0.5")
		expect("5.0.0.10.in-addr.arpa", wire.TypePTR, "→ printer.lan.")
		change("leases", "0 m5 10.0.0.5 tv *\n")
		expect("laptop.lan", wire.TypeA, "→ NXDOMAIN view=kids\n")
		expect("tv.lan", wire.TypeA, "[CACHE:AUTH]")
		change("hosts", fmt.Sprintf("nonsense\n%s desk.lan\n", client))
		expect("5.0.0.10.in-addr.arpa", wire.TypePTR, "→ tv.lan. (TTL: 60) view=kids client_name=desk.lan")
	})
	log, err := os.ReadFile(dir + "/queries")
	testenv.Check(t, err)
	lines := strings.SplitAfter(string(log), "\n")
	for i, part := range want {
		if i >= len(lines) || !strings.Contains(lines[i], part) {
			t.Fatalf("line %d lacks %q:\n%s", i+1, part, log)
		}
	}
	write("hosts", "")
	o.cfg.ClientNames[client.String()] = "Mine"
	o.run(ReadOnly, func() {
		stats := o.Telemetry().Report(10)
		if len(stats.Views) != 1 || stats.Views[0].Key != "kids" || stats.Views[0].Queries != uint64(len(want)) || stats.Clients[0].Name != "Mine" {
			t.Errorf("stored views %+v and clients %+v", stats.Views, stats.Clients)
		}
	})
}
