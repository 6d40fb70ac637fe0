package dnssec

import (
	"bytes"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const sampleAddress = "www.example. 300 A 192.0.2.1"

func TestSignatureCoversTheCanonicalForm(t *testing.T) {
	key := newEdKey(t, "example.")
	set := key.signed(t, parseRRs(t, "example. 300 MX 1 b.example.", "example. 300 MX 1 aa.example.")...)
	set.Data = setOf(t, parseRRs(t, "example. MX 1 AA.Example.", "example. MX 1 B.example.", "example. MX 1 b.example.")...).Data
	for served, want := range map[uint32]uint32{7: 7, 9999: 300} {
		set.TTL = served
		got, err := verifySet(set, setOf(t, key.DNSKEY), epoch, new(Budget))
		if err != nil || got != (verified{TTL: want, Expires: epoch + oneDay}) {
			t.Errorf("served with TTL %d: got %+v, %v", served, got, err)
		}
	}
}

func TestSignatureDates(t *testing.T) {
	key, rrs := newEdKey(t, "example."), parseRRs(t, sampleAddress)
	for _, start := range []wire.Time{epoch, 1<<31 - 5, 1<<32 - 5} { // the last wraps around
		end := start + 10
		set := setOf(t, rrs[0], key.signBetween(t, start, end, rrs))
		for _, now := range []wire.Time{start, end} {
			if got, err := verifySet(set, setOf(t, key.DNSKEY), now, new(Budget)); err != nil || got.Expires != end {
				t.Errorf("at %d: got %+v, %v", now, got, err)
			}
		}
		_, err := verifySet(set, setOf(t, key.DNSKEY), start-1, new(Budget))
		expectEDE(t, err, wire.EDESignatureNotYetValid, formatTime(start))
		_, err = verifySet(set, setOf(t, key.DNSKEY), end+1, new(Budget))
		expectEDE(t, err, wire.EDESignatureExpired, formatTime(end))
	}
}

func TestSignatureFailuresAreExplained(t *testing.T) {
	key, rrs := newEdKey(t, "example."), parseRRs(t, sampleAddress)
	revoked, notZone := key.flagged(kskFlag|dns.REVOKE), key.flagged(0)
	keys := setOf(t, key.DNSKEY, revoked.DNSKEY, notZone.DNSKEY)
	patched := func(at int, value byte) *wire.RRset {
		set := key.signed(t, rrs...)
		set.Sigs[0][at] = value
		return set
	}
	forged, cut := key.signed(t, rrs...), key.signed(t, rrs...)
	forged.Data = append(forged.Data, []byte{192, 0, 2, 66})
	cut.Sigs[0] = cut.Sigs[0][:rrsigFixedLen+3]
	ownDS := key.signed(t, key.ToDS(dns.SHA256))

	for name, tc := range map[string]struct {
		set    *wire.RRset
		code   wire.EDE
		phrase string
	}{
		"unsigned":               {setOf(t, rrs...), wire.EDERRSIGsMissing, "www.example. A: no signature by example."},
		"added record":           {forged, wire.EDEBogus, "does not match"},
		"cut signature":          {cut, wire.EDERRSIGsMissing, "no signature"},
		"other type":             {patched(1, byte(wire.TypeMX)), wire.EDERRSIGsMissing, "no signature"},
		"unknown algorithm":      {patched(2, 18), wire.EDERRSIGsMissing, "found 18"},
		"other algorithm":        {patched(2, dns.RSASHA256), wire.EDEDNSKEYMissing, "not among the trusted keys"},
		"too many labels":        {patched(3, 3), wire.EDEBogus, "label count"},
		"wildcard above zone":    {patched(3, 0), wire.EDEBogus, "label count"},
		"longer original TTL":    {patched(4, 1), wire.EDEBogus, "does not match"},
		"signed by the parent":   {newEdKey(t, ".").signed(t, rrs...), wire.EDERRSIGsMissing, "no signature"},
		"owner outside the zone": {key.signed(t, parseRRs(t, "badexample. A 192.0.2.1")...), wire.EDERRSIGsMissing, "no signature"},
		"DS signed by the child": {ownDS, wire.EDERRSIGsMissing, "no signature"},
		"revoked key":            {revoked.signed(t, rrs...), wire.EDEDNSKEYMissing, "is revoked"},
		"not a zone key":         {notZone.signed(t, rrs...), wire.EDENoZoneKeyBit, "not a zone key"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := verifySet(tc.set, keys, epoch, new(Budget))
			expectEDE(t, err, tc.code, tc.phrase)
		})
	}
}

func TestOneGoodSignatureSuffices(t *testing.T) {
	key, rrs := newEdKey(t, "example."), parseRRs(t, sampleAddress)
	all := []dns.RR{rrs[0], key.signBetween(t, epoch, epoch+1, parseRRs(t, "www.example. A 192.0.2.2"))}
	for age := range wire.Time(2 * maxChecksPerSet) { // these cost nothing, so no limit applies
		all = append(all, key.signBetween(t, epoch-oneDay, epoch-1-age, rrs))
	}
	all = append(all, key.signBetween(t, epoch, epoch+9, rrs))
	if got, err := verifySet(setOf(t, all...), setOf(t, key.DNSKEY), epoch, new(Budget)); err != nil || got.Expires != epoch+9 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestWildcardSignatures(t *testing.T) {
	key := newEdKey(t, "example.")
	verifyAs := func(owner, record string) (verified, error) {
		set := key.signed(t, parseRRs(t, "*.w.example. "+record)...)
		set.Name = wire.MustName(owner)
		return verifySet(set, setOf(t, key.DNSKEY), epoch, new(Budget))
	}
	parent := wire.MustName("w.example.")
	for owner, want := range map[string]wire.Name{"*.w.example.": "", "a.w.example.": parent, "a.b.w.example.": parent, "*.b.w.example.": parent} {
		if got, err := verifyAs(owner, "A 192.0.2.1"); err != nil || got.Encloser != want {
			t.Errorf("%s: got %+v, %v, want encloser %s", owner, got, err, want)
		}
	}
	for _, record := range []string{"NSEC z.example. A", "DS 1 13 2 00", "DNSKEY 257 3 15 AAAA", "SOA a. b. 1 2 3 4 5"} {
		if _, err := verifyAs("*.w.example.", record); err != nil {
			t.Errorf("%s at its own name: %v", record, err)
		}
		_, err := verifyAs("a.w.example.", record)
		expectEDE(t, err, wire.EDEBogus, "can't be expanded")
	}
}

func TestSignersEncloseTheOwner(t *testing.T) {
	for record, want := range map[string][]wire.Name{
		"a.example. A 192.0.2.1":  {wire.MustName("a.example."), exampleZone, wire.Root},
		"a.example. DS 1 13 2 00": {exampleZone, wire.Root},
	} {
		rrs := parseRRs(t, record)
		set := setOf(t, rrs...)
		for _, zone := range []string{"example.", ".", "b.example.", "A.example.", "x.a.example.", "example."} {
			set.Sigs = append(set.Sigs, newEdKey(t, zone).signed(t, rrs...).Sigs...)
		}
		if got := signersOf(set); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", record, got, want)
		}
	}
}

// collidingKeys returns other keys with the same tag, made by moving a unit between two words.
func collidingKeys(key []byte, count int) [][]byte {
	var keys [][]byte
	for i := keyFixedLen; i < len(key); i++ {
		for j := i + 2; j < len(key) && len(keys) < count; j += 2 {
			if other := bytes.Clone(key); other[i] < 255 && other[j] > 0 {
				other[i]++
				other[j]--
				keys = append(keys, other)
			}
		}
	}
	return keys
}

func TestCollidingTagsCostTwoChecks(t *testing.T) {
	key := newEdKey(t, "example.")
	set, keys := key.signed(t, parseRRs(t, sampleAddress)...), setOf(t, key.DNSKEY)
	keys.Data = append(collidingKeys(keys.Data[0], 100), keys.Data[0])
	var budget Budget
	_, err := verifySet(set, keys, epoch, &budget)
	expectEDE(t, err, wire.EDEBogus, "limit of 2 keys a key tag")
	if budget.failures != 2 || budget.Spent() {
		t.Errorf("budget: %+v", budget)
	}
	keys.Data = keys.Data[len(keys.Data)-2:]
	if _, err := verifySet(set, keys, epoch, &budget); err != nil {
		t.Errorf("one collision, as chance makes them: %v", err)
	}
}

func TestBadSignaturesAreBounded(t *testing.T) {
	key := newEdKey(t, "example.")
	keys, good := setOf(t, key.DNSKEY), key.signed(t, parseRRs(t, sampleAddress)...)
	afterBad := func(count int) *wire.RRset {
		set := *good
		bad := key.signed(t, parseRRs(t, "www.example. A 192.0.2.2")...)
		set.Sigs = append(slices.Repeat(bad.Sigs, count), good.Sigs...)
		return &set
	}
	if _, err := verifySet(afterBad(7), keys, epoch, new(Budget)); err != nil {
		t.Errorf("the eighth signature: %v", err)
	}
	var budget Budget
	_, err := verifySet(afterBad(8), keys, epoch, &budget)
	expectEDE(t, err, wire.EDEBogus, "limit of 8 signature checks an RRset")
	if budget.Spent() {
		t.Error("one set spent the query's budget")
	}
	for _, set := range []*wire.RRset{afterBad(500), good} {
		_, err = verifySet(set, keys, epoch, &budget)
		expectEDE(t, err, wire.EDEBogus, "limit of 16 failed signature checks a query")
	}
	if budget.failures != 16 || !budget.Spent() {
		t.Errorf("budget: %+v", budget)
	}
}
