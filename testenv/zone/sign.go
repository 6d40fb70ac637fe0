package zone

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"strings"
	"time"

	"github.com/miekg/dns"
)

const (
	backdating = time.Hour
	lifetime   = 30 * 24 * time.Hour
	renewal    = 24 * time.Hour
)

type rrsetID struct {
	name   string
	rrtype uint16
}

type signatures struct {
	records []dns.RR
	made    time.Time
}

// withSignatures returns a copy of one of the snapshot's RRsets, followed by its signatures.
func (v *snapshot) withSignatures(rrset []dns.RR) []dns.RR {
	id := rrsetID{rrset[0].Header().Name, rrset[0].Header().Rrtype}
	sigs, ok := v.signatures[id]
	// The age is negative in a synctest bubble that was handed a zone from outside.
	if age := time.Since(sigs.made); !ok || age < 0 || age > renewal {
		sigs = signatures{v.sign(rrset), time.Now()}
		v.signatures[id] = sigs
	}
	return append(copied(rrset), copied(sigs.records)...)
}

func (v *snapshot) sign(rrset []dns.RR) []dns.RR {
	if v.options.Unsigned {
		return nil
	}
	now := time.Now()
	inception := cmp.Or(v.options.Inception, now.Add(-backdating))
	expiration := cmp.Or(v.options.Expiration, now.Add(lifetime))

	var sigs []dns.RR
	for _, key := range v.options.Keys {
		if key.signs(rrset[0].Header().Rrtype) {
			sigs = append(sigs, key.Sign(v.origin, rrset, inception, expiration))
		}
	}
	return sigs
}

// Sign signs rrset in the name of the zone signer, whether or not it belongs there.
func (k Key) Sign(signer string, rrset []dns.RR, inception, expiration time.Time) *dns.RRSIG {
	h := rrset[0].Header()
	sig := &dns.RRSIG{
		Hdr:         header(h.Name, dns.TypeRRSIG, h.Ttl),
		TypeCovered: h.Rrtype, Algorithm: k.algorithm, Labels: uint8(dns.CountLabel(h.Name)), OrigTtl: h.Ttl,
		Inception: uint32(inception.Unix()), Expiration: uint32(expiration.Unix()),
		KeyTag: k.Tag(), SignerName: canonical(signer),
	}
	isWildcard := strings.HasPrefix(h.Name, "*.")
	if k.signer == nil {
		if isWildcard {
			sig.Labels--
		}
		sig.Signature = randomBase64()
		return sig
	}

	// The dns package takes any name that starts with "*" for a wildcard.
	if rest, starred := strings.CutPrefix(h.Name, "*"); starred && !isWildcard {
		rrset = copied(rrset)
		for _, rr := range rrset {
			rr.Header().Name = `\042` + rest
		}
	}
	if err := sig.Sign(k.signer, rrset); err != nil {
		panic(fmt.Errorf("zone: sign %s %v: %w", h.Name, dns.Type(h.Rrtype), err))
	}
	sig.Hdr.Name = h.Name
	if k.BadSignatures {
		raw := must(base64.StdEncoding.DecodeString(sig.Signature))
		raw[len(raw)/2] ^= 1
		sig.Signature = base64.StdEncoding.EncodeToString(raw)
	}
	return sig
}
