package dnssec

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestUnsupportedTrustMakesAZoneInsecure(t *testing.T) {
	const newAlgorithm, newDigest, known = "example. DS 1 18 2 00", "example. DS 1 13 3 00", "example. DS 1 13 2 00"
	expectEDE(t, usableTrust(setOf(t, parseRRs(t, newAlgorithm)...)), wire.EDEUnsupportedAlgorithm, "example. DS uses algorithm 18")
	expectEDE(t, usableTrust(setOf(t, parseRRs(t, newAlgorithm, newDigest)...)), wire.EDEUnsupportedDigest, "digest type 3")
	expectEDE(t, usableTrust(setOf(t, parseRRs(t, "example. DNSKEY 257 3 16 AAAA")...)), wire.EDEUnsupportedAlgorithm, "algorithm 16")
	for _, lines := range [][]string{{newAlgorithm, known, newDigest}, {"example. DNSKEY 257 3 15 AAAA"}} {
		if why := usableTrust(setOf(t, parseRRs(t, lines...)...)); why != nil {
			t.Errorf("%q: %v", lines, why)
		}
	}
}

func TestKeysNeedASignatureByAVouchedKey(t *testing.T) {
	ksk, other := newEdKey(t, "example."), newEdKey(t, "example.")
	keys := ksk.signed(t, ksk.DNSKEY, other.DNSKEY)
	wrong, unknown := ksk.ToDS(dns.SHA256), ksk.ToDS(dns.SHA256)
	wrong.Digest, unknown.Algorithm = other.ToDS(dns.SHA256).Digest, 18
	for name, tc := range map[string]struct {
		trust   []dns.RR
		failure string
	}{
		"SHA-1":                        {trust: []dns.RR{ksk.ToDS(dns.SHA1)}},
		"SHA-256":                      {trust: []dns.RR{wrong, ksk.ToDS(dns.SHA256)}},
		"SHA-384":                      {trust: []dns.RR{wrong, ksk.ToDS(dns.SHA384)}},
		"anchor":                       {trust: []dns.RR{ksk.DNSKEY}},
		"SHA-1 beside an unusable DS":  {trust: []dns.RR{unknown, ksk.ToDS(dns.SHA1)}},
		"SHA-1 beside a stronger DS":   {[]dns.RR{ksk.ToDS(dns.SHA1), wrong}, "no DNSKEY of example. matches its DS"},
		"DS of a key that didn't sign": {[]dns.RR{other.ToDS(dns.SHA256)}, "not among the trusted keys"},
		"anchor that isn't published":  {[]dns.RR{newEdKey(t, "example.").DNSKEY}, "matches its trust anchors"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := verifyKeys(keys, setOf(t, tc.trust...), epoch, new(Budget))
			if tc.failure != "" {
				expectEDE(t, err, wire.EDEDNSKEYMissing, tc.failure)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
}

func TestRevokedKeyIsNoEntryPoint(t *testing.T) {
	key := newEdKey(t, "example.").flagged(kskFlag | dns.REVOKE)
	_, err := verifyKeys(key.signed(t, key.DNSKEY), setOf(t, key.ToDS(dns.SHA256)), epoch, new(Budget))
	expectEDE(t, err, wire.EDEDNSKEYMissing, "is revoked")
}

func TestCollidingEntryKeysCostTwoChecks(t *testing.T) {
	key := newEdKey(t, "example.")
	keys, trust := key.signed(t, key.DNSKEY), setOf(t, key.ToDS(dns.SHA256))
	for _, data := range collidingKeys(keys.Data[0], 100) {
		keys.Data, trust.Data = append(keys.Data, data), append(trust.Data, newDNSKEY(data).ds(exampleZone, dns.SHA256))
	}
	var budget Budget
	_, err := verifyKeys(keys, trust, epoch, &budget)
	expectEDE(t, err, wire.EDEBogus, "limit of 2 keys a key tag")
	if budget.failures != 2 {
		t.Errorf("%d checks, want 2", budget.failures)
	}
}
