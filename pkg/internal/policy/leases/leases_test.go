package leases

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	dnsmasqText = `2000 02:00:00:00:00:01 10.0.0.1 Laptop 01:02:00:00:00:00:01
0 02:00:00:00:00:02 10.0.0.2 printer *
2000 02:00:00:00:00:03 10.0.0.3 * *
500 02:00:00:00:00:04 10.0.0.4 expired *
duid 00:01:00:01:aa:bb
2000 77 fd00::1 laptop 00:04:01:02
`
	kea4Header = "address,hwaddr,client_id,valid_lifetime,expire,subnet_id,fqdn_fwd,fqdn_rev,hostname,state,user_context,pool_id\n"
	kea4Text   = kea4Header + `10.0.0.1,02:01,,3600,2000,1,0,0,old,0,,0
10.0.0.2,02:02,,3600,2000,1,0,0,deleted,0,,0
10.0.0.3,02:03,,3600,2000,1,0,0,declined,1,,0
10.0.0.1,02:01,,3600,2000,1,0,0,laptop.lan.,0,{ "a": 1&#x2c "b": 2 },0
10.0.0.2,02:02,,0,2000,1,0,0,deleted,0,,0
`
	kea6Text = `address,duid,valid_lifetime,expire,subnet_id,pref_lifetime,lease_type,iaid,prefix_len,fqdn_fwd,fqdn_rev,hostname,hwaddr,state,user_context
fd00::1,00:04:01,3600,2000,1,3000,0,7,128,0,0,laptop,,0,
fd00:1::,00:04:02,3600,2000,1,3000,2,7,56,0,0,router,,0,
`
	iscText = `# leases
authoring-byte-order little-endian;
lease 10.0.0.2 { ends never; binding state active; client-hostname "released"; }
lease 10.0.0.1 {
  ends 4 1970/01/01 00:33:20;
  binding state active;
  next binding state free;
  hardware ethernet 02:00:00:00:00:01;
  uid "\001}\";#";
  on expiry { ends epoch 1; }
  client-hostname "laptop";
}
lease 10.0.0.2 { ends never; binding state free; client-hostname "released"; }
lease 10.0.0.3 { ends epoch 500; # long ago
  client-hostname "expired"; }
`
)

var lan = wire.MustName("lan")

func tableOf(leases []Lease, previous *Table) *Table {
	return NewTable([]Source{{leases, lan}}, previous, func(name wire.Name) bool { return name.Label() == "nas" }, time.Unix(1000, 0))
}

func served(t *Table) string {
	var all []string
	for addr, name := range t.names {
		all = append(all, fmt.Sprint(addr, "=", name))
	}
	slices.Sort(all)
	return strings.Join(all, " ")
}

func TestFormats(t *testing.T) {
	for text, want := range map[string]string{
		dnsmasqText: "10.0.0.1=laptop.lan. 10.0.0.2=printer.lan. fd00::1=laptop.lan.",
		kea4Text:    "10.0.0.1=laptop.lan.", kea6Text: "fd00::1=laptop.lan.", iscText: "10.0.0.1=laptop.lan.",
	} {
		var list listing
		list.parse(text)
		if got := served(tableOf(list.leases, nil)); got != want || list.problems != nil || list.cutShort {
			t.Errorf("%s\ngives %q and %q, want %q", text, got, list.problems, want)
		}
	}
}

func TestNamesOfStrangers(t *testing.T) {
	for _, host := range []string{"WPAD", "wpad.lan.", "isatap", "localhost", "nas", "*", "www.example.com", "a.b.lan", "<b>", "a\x1b", "a\n", `\119pad`, "-a", strings.Repeat("a", 64)} {
		table := tableOf([]Lease{{Addr: netip.MustParseAddr("10.0.0.1"), Host: host}}, nil)
		if table.Records != nil || len(table.Refused) != 1 || strings.ContainsAny(table.Refused[0], "\n\x1b") {
			t.Errorf("%q gives %q and %q", host, served(table), table.Refused)
		}
	}
}

func TestNameStaysWithItsHolder(t *testing.T) {
	holder := Lease{Addr: netip.MustParseAddr("10.0.0.9"), Host: "tv", Owner: "a"}
	other := Lease{Addr: netip.MustParseAddr("10.0.0.1"), Host: "TV", Owner: "b"}
	table := tableOf([]Lease{other, holder}, tableOf([]Lease{holder}, nil))
	if got := served(table); got != "10.0.0.9=tv.lan." {
		t.Errorf("while it is held: %s", got)
	}
	holder.Expires = time.Unix(999, 0)
	if got := served(tableOf([]Lease{other, holder}, table)); got != "10.0.0.1=tv.lan." {
		t.Errorf("once it has expired: %s", got)
	}
}

func TestFileInTheWriting(t *testing.T) {
	path := t.TempDir() + "/leases"
	file := NewFile(path)
	write := func(suffix, text string) { testenv.Check(t, os.WriteFile(path+suffix, []byte(text), 0o600)) }
	expect := func(when, want string) {
		t.Helper()
		if file.Outdated((*textfile.Watched).Changed) {
			file.Read()
		}
		if got := served(tableOf(file.Leases(), nil)); got != want {
			t.Errorf("%s: %q, want %q", when, got, want)
		}
	}
	const both = "10.0.0.1=a.lan. 10.0.0.2=b.lan."
	expect("missing at first", "")
	write("", "0 m1 10.0.0.1 a *\nnon\x00sense\n0 m2 10.0.0.2 b *\n")
	expect("with a bad line", both)
	write("", "0 m1 10.0.0.1 a *\n0 m2 10.")
	expect("half written", both)
	write("", "lease 10.0.0.1 {\n binding state free;")
	expect("within a block", both)
	testenv.Check(t, os.Remove(path))
	expect("missing", both)
	write("", "")
	testenv.Check(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Minute)))
	expect("empty for long", "")
	write(".2", kea4Header+"10.0.0.1,m1,,9,2000,1,0,0,x,0,,0\n10.0.0.2,m2,,9,2000,1,0,0,b,0,,0\n10.0.0.3,m3,,9,2000,1,0,0,c,0,,0\n")
	write(".1", kea4Header+"10.0.0.1,m1,,9,2000,1,0,0,a,0,,0\n")
	write("", kea4Header+"10.0.0.3,m3,,0,2000,1,0,0,c,0,,0\n")
	expect("Kea's three files", both)
}

func FuzzParse(f *testing.F) {
	for _, text := range []string{dnsmasqText, kea4Text, kea6Text, iscText} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var list listing
		list.parse(text)
		for addr, name := range tableOf(list.leases, nil).names {
			if !addr.IsValid() || name.Parent() != lan || !hostLabel.MatchString(name.Label()) || slices.Contains(reserved, name.Label()) {
				t.Errorf("%s is served as %s", addr, name)
			}
		}
	})
}
