package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestLeasesAreFollowedIntoTheKernel(t *testing.T) {
	inBothModes(t, func(t *testing.T, a fixture) {
		client := testenv.Clients4[3]
		from, own := testenv.From(client), fmt.Sprintf("0 m1 %s laptop *\n", client)
		a.start(t, testenv.Config{
			"dhcp_leases": []testenv.Config{{"file": "leases"}}, "zones": testenv.Config{"lan": testenv.Config{"records": []string{"nas A 10.0.0.9"}}},
			"views":     []testenv.Config{{"name": "kids", "clients": []string{client.String()}}},
			"query_log": testenv.Config{"enabled": true, "path": "queries"},
		})
		a.file(t, "leases", own+"0 m2 10.0.0.2 tv *\n")
		a.awaitAnswer(t, "tv.lan. A", "NOERROR aa 10.0.0.2")
		a.wantFromKernel(t, "tv.lan. A", "NOERROR aa 10.0.0.2", from)
		testenv.Eventually(t, "the kernel's hit in the log", func() bool {
			log, _ := os.ReadFile(a.Dir + "/queries")
			return strings.Contains(string(log), "[XDP] tv.lan A → 10.0.0.2 (TTL: 60) view=kids client_name=laptop.lan\n")
		})
		wantWords(t, a.do(t, "stats"), "VIEW", "kids", "(laptop.lan)")

		a.file(t, "leases", fmt.Sprintf("%s0 m2 10.0.0.3 tv *\n%d m4 10.0.0.4 guest *\n", own, time.Now().Unix()+4))
		a.awaitAnswer(t, "guest.lan. A", "NOERROR aa 10.0.0.4")
		a.wantFromKernel(t, "tv.lan. A", "NOERROR aa 10.0.0.3", from)
		a.awaitAnswer(t, "guest.lan. A", "NXDOMAIN aa")
	})
}
