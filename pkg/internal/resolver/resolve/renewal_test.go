package resolve_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

func TestDelegationsInUseAreRenewedAheadAndApart(t *testing.T) {
	simulate(t, func(r *rig) {
		const children, slow = 20, 300 * time.Millisecond
		r.cfg.DNSSEC = false
		for i := range children {
			r.tree.Add(fmt.Sprintf("child%d.example.", i), "* A "+sampleAddr, unsigned)
			r.askA(fmt.Sprintf("www.child%d.example.", i))
		}
		renewals := map[int64]int{}
		r.hook(".", zone.Delay(slow))
		r.hook("example.", zone.Delay(slow))
		for second := range 2 * zone.DefaultTTL {
			time.Sleep(time.Second)
			r.tree.ServerOf("example.").Log.Reset()
			for i := range children {
				if r.askA(fmt.Sprintf("n%d.child%d.example.", second, i)).gives(sampleAddr).after(0); r.Failed() {
					return
				}
			}
			time.Sleep(2 * slow)
			renewals[time.Now().Unix()] = r.tree.ServerOf("example.").Log.Total()
		}
		total := 0
		for second, count := range renewals {
			if total += count; count > children/2 {
				r.Errorf("%d delegations were renewed in second %d", count, second)
			}
		}
		if total < 2*children || total > 5*children {
			r.Errorf("the parent got %d queries", total)
		}
	})
}

func TestRenewalKeepsNoZoneBelowARevokedOneAlive(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tree.Add("ghost.example.", "", unsigned)
		r.tree.Add("deep.ghost.example.", "* 1 A "+sampleAddr, unsigned)
		r.tree.ZoneOf("ghost.example.").Replace("deep 86400 NS ns.deep")
		r.cfg.Cache.StaleMax = 0
		r.askA("www.deep.ghost.example.")
		r.tree.ZoneOf("example.").Remove("ghost.example.")
		r.tree.ZoneOf("example.").Remove("ns.ghost.example.")
		r.tree.Log.Reset()
		for range zone.DefaultTTL - 1 {
			time.Sleep(time.Second)
			r.askA("www.deep.ghost.example.").gives(sampleAddr)
		}
		r.sawAtMost(&r.tree.ServerOf("example.").Log, 25) // two for each try, and the tries back off
		time.Sleep(time.Second)
		r.askA("www.deep.ghost.example.").denies(dns.RcodeNameError)
	})
}
