package dnssec

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/scrub"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// fixedKey is the same in each of the fuzzer's processes, and so are its signatures.
func fixedKey(seed byte) signingKey {
	private := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
	return signingKey{&dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: "example.", Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: 600},
		Flags: kskFlag, Protocol: keyProtocol, Algorithm: dns.ED25519,
		PublicKey: base64.StdEncoding.EncodeToString(private[ed25519.SeedSize:]),
	}, private}
}

// A sampleZone is sampleModel, signed. It is a Source that knows only its keys.
type sampleZone struct {
	keys   wire.RRset
	data   []wire.RRset
	chains [][]wire.RRset
	budget Budget
}

func newSampleZone(tb testing.TB) sampleZone {
	const from, until wire.Time = 1_700_000_000, 3_600_000_000
	key := fixedKey(1)
	sign := func(rr dns.RR) wire.RRset { return *setOf(tb, rr, key.signBetween(tb, from, until, []dns.RR{rr})) }
	z := sampleZone{keys: sign(key.DNSKEY)}
	z.data = append(z.data, z.keys)
	for _, rr := range parseRRs(tb, "example. SOA ns.example. a.example. 1 2 3 4 5", "a.example. A 192.0.2.1", "alias.example. CNAME a.example.",
		"moved.example. DNAME w.example.", "*.w.example. MX 1 Mail.example.", "*.c.example. CNAME z.example.", "signed.example. DS 1 13 2 ABCD") {
		z.data = append(z.data, sign(rr))
	}
	for _, chain := range [][]wire.RRset{sampleModel.nsecChain(tb), sampleModel.nsec3Chain(tb, 0, 2, "c0ffee")} {
		for i := range chain {
			chain[i] = sign(chain[i].RRs()[0])
		}
		z.chains = append(z.chains, chain)
	}
	return z
}

func (z *sampleZone) Budget() *Budget { return &z.budget }

func (z *sampleZone) ValidatedStep(q wire.Question) (*wire.AnswerStep, error) {
	if q != wire.NewQuestion(exampleZone, wire.TypeDNSKEY) {
		return &wire.AnswerStep{Status: wire.Bogus, Cause: &wire.Error{Text: "no server answers"}}, nil
	}
	return &wire.AnswerStep{Answer: []wire.RRset{z.keys}, Status: wire.Secure}, nil
}

func (z sampleZone) validate(q wire.Question, step wire.AnswerStep) wire.AnswerStep {
	v := Validator{Anchors: map[wire.Name][]wire.RRset{exampleZone: {z.keys}}}
	step.Answer, step.Authority = slices.Clone(step.Answer), slices.Clone(step.Authority)
	_, _ = v.Validate(&z, q, &step, exampleZone, nil) // the source never fails
	return step
}

// lookUp returns the zone's set of a name and type, from a wildcard if need be.
func (z sampleZone) lookUp(name wire.Name, typ wire.Type) *wire.RRset {
	all, existing := slices.Concat(z.data, z.chains[0], z.chains[1]), sampleModel.existing()
	if set := wire.Find(all, name, typ); set != nil || slices.Contains(existing, name) || !name.Within(exampleZone) {
		return set
	}
	for !slices.Contains(existing, name) {
		name = name.Parent()
	}
	return wire.Find(all, wildcardLabel+name, typ)
}

// secureReply returns the reply to q with no more of chain than its proof needs.
func (z sampleZone) secureReply(tb testing.TB, q wire.Question, chain []wire.RRset) []byte {
	step := wire.AnswerStep{Authority: slices.Clone(chain)}
	for _, set := range []*wire.RRset{z.lookUp(q.Name, q.Type), z.lookUp(q.Name, wire.TypeCNAME)} {
		if set != nil {
			step.Answer = []wire.RRset{*set}
			step.Answer[0].Name = q.Name
		}
	}
	if dname := z.lookUp(q.Name.Parent(), wire.TypeDNAME); dname != nil {
		step.Answer = []wire.RRset{*dname}
	}
	if step.Answer == nil {
		step.Rcode, _ = sampleModel.denial(q, sampleModel.existing())
	}
	for i := range slices.Backward(chain) {
		shorter := step
		if shorter.Authority = slices.Delete(slices.Clone(step.Authority), i, i+1); z.validate(q, shorter).Status == wire.Secure {
			step = shorter
		}
	}
	if len(step.Authority) == len(chain) {
		tb.Fatalf("the reply to %s is not secure", q)
	}
	if step.Answer == nil {
		step.Authority = append(step.Authority, *z.lookUp(exampleZone, wire.TypeSOA))
	}
	return replyOf(tb, q, step, nil)
}

func replyOf(tb testing.TB, q wire.Question, step wire.AnswerStep, additional []dns.RR) []byte {
	m := new(dns.Msg).SetQuestion(q.Name.String(), uint16(q.Type))
	m.Id, m.Response, m.Authoritative, m.Compress, m.Rcode, m.Extra = 0, true, true, true, int(step.Rcode), additional
	for _, set := range step.Answer {
		m.Answer = append(m.Answer, set.RRs()...)
	}
	for _, set := range step.Authority {
		m.Ns = append(m.Ns, set.RRs()...)
	}
	return orFatal(m.Pack())(tb)
}

// replay adds the zone's true sets to a reply. A byte picks one, and its top bit the section.
func (z sampleZone) replay(msg *wire.Message, picks []byte) {
	all := slices.Concat(z.data, z.chains[0], z.chains[1])
	for _, pick := range picks {
		set, section := all[int(pick&0x7F)%len(all)], [...]*[]wire.RRset{&msg.Authority, &msg.Answer}[pick>>7]
		if wire.Find(*section, set.Name, set.Type) == nil {
			*section = append(*section, set)
		}
	}
}

// FuzzReply plays a server of example. that lacks the zone's key. Whatever it sends, our
// parsers agree with the library, scrubbing keeps only what it has a say in, and what is secure is true.
func FuzzReply(f *testing.F) {
	z := newSampleZone(f)
	for text, typ := range map[string]wire.Type{
		"example": wire.TypeDNSKEY, "a.example": wire.TypeA, "alias.example": wire.TypeA, "b.moved.example": wire.TypeMX,
		"b.w.example": wire.TypeMX, "b.c.example": wire.TypeA, "c.w.example": wire.TypeA, "signed.example": wire.TypeDS,
		"b.example": wire.TypeA, "y.ent.example": wire.TypeA, "z.example": wire.TypeMX, "plain.example": wire.TypeDS,
	} {
		for _, chain := range z.chains {
			f.Add(z.secureReply(f, wire.NewQuestion(wire.MustName(text), typ), chain), []byte{})
		}
	}
	cut := []wire.RRset{*setOf(f, parseRRs(f, "signed.example. NS ns.signed.example.")...), *z.lookUp(wire.MustName("signed.example"), wire.TypeDS)}
	f.Add(replyOf(f, wire.NewQuestion(wire.MustName("a.signed.example"), wire.TypeA), wire.AnswerStep{Authority: cut}, parseRRs(f, "ns.signed.example. A 192.0.2.9")), []byte{})
	f.Add(replyOf(f, wire.NewQuestion(exampleZone, wire.TypeDNSKEY), wire.AnswerStep{Answer: []wire.RRset{*setOf(f, parseRRs(f,
		"example. DNSKEY 257 3 8 AwEAAf"+strings.Repeat("//", 43), "example. DNSKEY 257 3 13 "+strings.Repeat("QUJD", 21)+"QQ==")...)}}, nil), []byte{})
	const soa, nsecOfA, alias = 1, 9, 0x80 | 3
	for _, rcode := range []wire.Rcode{wire.NoError, wire.NXDomain, wire.YXDomain} {
		f.Add(replyOf(f, wire.NewQuestion(wire.MustName("alias.example"), wire.TypeMX), wire.AnswerStep{Rcode: rcode}, nil), []byte{alias, soa, nsecOfA})
	}
	f.Fuzz(func(t *testing.T, packet, replayed []byte) {
		msg, err := wire.ParseReply(packet)
		if err != nil || msg.Question.Class != wire.ClassIN {
			return
		}
		for _, set := range slices.Concat(msg.Answer, msg.Authority, msg.Additional) {
			checkParsers(t, &set)
		}
		z.replay(msg, replayed)
		q := msg.Question
		reply, err := scrub.Read(msg, q, exampleZone)
		if err != nil {
			return
		}
		checkScrubbed(t, q, reply)
		for _, step := range reply.Chain {
			q.Name = step.Name
			z.checkVerdict(t, q, z.validate(q, step.AnswerStep))
			// The zone's owner could have signed any of these proofs.
			if status, cause := proveRcode(step.Rcode, q, step.Authority); status == wire.Bogus && cause == nil ||
				status != wire.Bogus && len(rangesIn(exampleZone, step.Authority)) == 0 {
				t.Errorf("the proof for %s is %s (%v)", q, status, cause)
			}
		}
	})
}

func checkScrubbed(t *testing.T, q wire.Question, reply scrub.Reply) {
	t.Helper()
	var kept []wire.RRset
	if (reply.Referral == nil) == (len(reply.Chain) == 0) {
		t.Fatalf("want a chain or a referral, got %+v", reply)
	}
	if r := reply.Referral; r != nil {
		kept = slices.Concat([]wire.RRset{r.NS}, r.Glue, r.Proof)
		stray := func(glue wire.RRset) bool { return !slices.Contains(r.NS.Targets(), glue.Name) }
		if !r.NS.Name.Below(exampleZone) || !q.AuthorityName().Within(r.NS.Name) || slices.ContainsFunc(r.Glue, stray) {
			t.Errorf("%s is referred to %+v", q, r)
		}
	}
	for _, step := range reply.Chain {
		if step.Name != q.Name {
			t.Errorf("the chain goes on at %s, not at %s", step.Name, q.Name)
		}
		for _, set := range step.Answer {
			answers := set.Name == q.Name && (set.Type == q.Type || set.Type == wire.TypeCNAME)
			if !answers && (set.Type != wire.TypeDNAME || !q.Name.Below(set.Name)) {
				t.Errorf("%s %s is kept for %s", set.Name, set.Type, q)
			}
		}
		kept = slices.Concat(kept, step.Answer, step.Authority)
		q.Name, _ = step.Alias(q.Type)
	}
	for _, set := range kept {
		if !set.WellFormed() || !set.Name.Within(exampleZone) {
			t.Errorf("%+v is kept", set)
		}
	}
}

func (z sampleZone) checkVerdict(t *testing.T, q wire.Question, step wire.AnswerStep) {
	t.Helper()
	switch {
	case step.Status == wire.Bogus && step.Cause != nil, step.Status == wire.Indeterminate && q.Type == wire.TypeRRSIG:
	case step.Status != wire.Secure:
		t.Errorf("%s is %s (%v) in a signed zone", q, step.Status, step.Cause)
	case len(step.Answer) == 0:
		if rcode, denied := sampleModel.denial(q, sampleModel.existing()); !denied || rcode != step.Rcode {
			t.Errorf("a false %s for %s is secure", step.Rcode, q)
		}
	default:
		set := step.Answer[0]
		want := z.lookUp(set.Name, set.Type)
		for _, data := range set.Data {
			if want == nil || set.TTL > want.TTL || !bytes.Equal(wire.CanonicalData(set.Type, data), wire.CanonicalData(set.Type, want.Data[0])) {
				t.Errorf("the forged %v is secure", set.RRs())
			}
		}
	}
}

// checkParsers compares fields wherever the library reads a record and writes it back unchanged.
func checkParsers(t *testing.T, set *wire.RRset) {
	t.Helper()
	for i, rr := range set.RRs() {
		data, packed := slices.Concat(set.Data, set.Sigs)[i], make([]byte, dns.Len(rr)+1)
		if end, err := dns.PackRR(rr, packed, 0, nil, false); err != nil || !bytes.Equal(packed[:end][len(set.Name)+10:], data) {
			continue
		}
		if got, want := bothReadings(set, data, rr); !reflect.DeepEqual(got, want) {
			t.Errorf("%v\n got %v\nwant %v", rr, got, want)
		}
	}
}

func bothReadings(set *wire.RRset, data []byte, rr dns.RR) (ours, theirs []any) {
	types := func(s *nsecRange) string {
		return fmt.Sprintf("%v %d", s.types.wellFormed(), slices.Collect(s.types.all))
	}
	switch rr := rr.(type) {
	case *dns.RRSIG:
		s, ok := parseRRSIG(data, set.Type)
		return []any{ok, s.algorithm, s.labels, s.originalTTL, s.expiration, s.inception, s.keyTag, s.signer, base64.StdEncoding.EncodeToString(s.value)},
			[]any{true, rr.Algorithm, int(rr.Labels), rr.OrigTtl, rr.Expiration, rr.Inception, rr.KeyTag, wire.MustName(rr.SignerName), rr.Signature}
	case *dns.DNSKEY:
		k, ds := newDNSKEY(data), rr.ToDS(dns.SHA256)
		if ds == nil || rr.Algorithm == dns.RSAMD5 { // too long for the library, or with a tag of another kind
			return nil, nil
		}
		verify := algorithms[k.algorithm()]
		forged := verify != nil && k.algorithm() != dns.ED25519 && verify(data[keyFixedLen:], data, data[len(data)-min(len(data), 64):])
		return []any{k.flags(), k.algorithm(), k.tag, hex.EncodeToString(k.ds(set.Name, dns.SHA256)[keyFixedLen:]), forged},
			[]any{rr.Flags, rr.Algorithm, rr.KeyTag(), ds.Digest, false}
	case *dns.NSEC:
		next := wire.MustName(rr.NextDomain)
		s := parseNSEC(next, set, data) // in the zone of next, no gap is out of order
		return []any{s.next, strings.Compare(s.from, s.to), types(s)}, []any{next, wire.Compare(set.Name, next), fmt.Sprint("true ", rr.TypeBitMap)}
	case *dns.NSEC3:
		if s := parseNSEC3(set.Name.Parent(), set, data); s != nil {
			return []any{s.optOut, s.order.iterations, hex.EncodeToString([]byte(s.order.salt)), base32Hex.EncodeToString([]byte(s.to)), types(s), base32Hex.EncodeToString([]byte(s.from))},
				[]any{rr.Flags == 1, rr.Iterations, rr.Salt, rr.NextDomain, fmt.Sprint("true ", rr.TypeBitMap), strings.ToUpper(set.Name.Label())}
		}
	}
	return nil, nil
}

// FuzzAnchors holds that anchors, as text or as a tracker's state, can be written and read again.
func FuzzAnchors(f *testing.F) {
	initial := []wire.RRset{*setOf(f, fixedKey(1).DNSKEY)}
	tracker := orFatal(NewAnchorTracker(initial, nil))(f)
	for i, state := range []keyState{keyRevoked, keyPending, keyValid, keyMissing} {
		key := tracker.track(newDNSKEY(setOf(f, fixedKey(byte(1+i)).DNSKEY).Data[0]), state)
		if state == keyPending {
			key.Until, key.Vouchers = epoch, initial[0].Data
		}
		f.Add(orFatal(tracker.MarshalBinary())(f))
	}
	f.Add([]byte(fixedKey(1).String() + " ; a comment\n" + fixedKey(2).ToDS(dns.SHA256).String()))
	f.Fuzz(func(t *testing.T, data []byte) {
		if anchors, err := ParseAnchors([]string{string(data)}); err == nil {
			for zone, sets := range anchors {
				checkAnchorsAsText(t, zone, sets)
			}
		}
		tracker, err := NewAnchorTracker(initial, data)
		if err != nil {
			return
		}
		trust, saved := tracker.anchors(), orFatal(tracker.MarshalBinary())(t)
		if again := orFatal(NewAnchorTracker(initial, saved))(t).anchors(); len(trust) == 0 || !reflect.DeepEqual(again, trust) {
			t.Errorf("it trusts %v, and after a restart %v", trust, again)
		}
		for _, key := range tracker.keys {
			if anchor := newDNSKEY(key.Key); !key.trusted() && !anchor.revoked() && len(vouchedKeys([]dnskey{anchor}, &trust[0])) > 0 {
				t.Errorf("a %s key is trusted", key.State)
			}
		}
	})
}

func checkAnchorsAsText(t *testing.T, zone wire.Name, sets []wire.RRset) {
	t.Helper()
	var texts []string
	for _, set := range sets {
		for _, rr := range set.RRs() {
			texts = append(texts, rr.String())
		}
	}
	if again, err := ParseAnchors(texts); err != nil || !reflect.DeepEqual(again[zone], sets) {
		t.Errorf("%q is read again as %v, %v", texts, again, err)
	}
}
