package daemon_test

import (
	"context"
	"fmt"
	"log"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/daemon"
)

func ExampleLookup() {
	cfg := config.Default()
	cfg.StateDir = "/nonexistent" // leave out what this host's daemon has stored
	cfg.Zones = map[string]config.Zone{"office.example.": {
		Records: []string{"www 300 CNAME web", "web 300 A 192.0.2.1"},
		Missing: "nxdomain",
	}}

	answer, err := daemon.Lookup(context.Background(), cfg, "www.office.example", dns.TypeA)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(dns.RcodeToString[answer.Rcode], answer.Security)
	for _, record := range answer.Records {
		fmt.Println(record)
	}
	// Output:
	// NOERROR indeterminate
	// www.office.example.	300	IN	CNAME	web.office.example.
	// web.office.example.	300	IN	A	192.0.2.1
}
