package e2e

import (
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestZonesThatNSDServesValidate(t *testing.T) {
	need.Program(t, "nsd", "nsd")
	a := newAppliance(t)
	for _, origin := range []string{"example.", "test.", "alg8.example.", "nsec3.example."} {
		_, err := a.ReplaceWithNSD(a.Tree.ServerOf(origin))
		testenv.Check(t, err)
	}
	a.start(t)
	for _, origin := range []string{"alg8.example.", "nsec3.example."} {
		a.want(t, "www."+origin+" A", "NOERROR ad 192.0.2.1")
		a.want(t, "x.wild."+origin+" A", "NOERROR ad 192.0.2.2")
		a.want(t, "www.moved."+origin+" A", "NOERROR ad "+origin+" www."+origin+" 192.0.2.1")
		a.want(t, "dangling."+origin+" A", "NXDOMAIN ad missing."+origin)
		a.want(t, "b.ent."+origin+" A", "NOERROR ad")
	}
	a.want(t, "www.unsigned.example. A", "NOERROR 192.0.2.1")
	a.want(t, "www.unsigned.test. A", "NOERROR 192.0.2.1")
}

func TestSettingsThatLetBrokenZonesThrough(t *testing.T) {
	const served, failed = "NOERROR 192.0.2.1", "SERVFAIL"
	for name, tc := range map[string]struct {
		config         testenv.Config
		bogus, expired string
		log            string
	}{
		"none":                {nil, failed, failed, ""},
		"insecure_zones":      {testenv.Config{"insecure_zones": []string{"bogus.example"}}, served, failed, ""},
		"dnssec_reject_bogus": {testenv.Config{"dnssec_reject_bogus": false}, served, served, "serving bogus data"},
		"time_servers":        {testenv.Config{"time_servers": []string{"example"}}, failed, served, "is the clock wrong?"},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAppliance(t).start(t, tc.config)
			a.want(t, "www.bogus.example. A", tc.bogus)
			a.want(t, "www.expired.example. A", tc.expired)
			a.want(t, "www.alg13.example. A", "NOERROR ad 192.0.2.1")
			testenv.Check(t, a.AwaitLog(tc.log))
		})
	}
}
