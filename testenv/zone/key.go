package zone

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"fmt"
	"io"
	"math/big"
	"slices"

	"github.com/miekg/dns"
)

// A Key is a DNSSEC key and the part that it plays in a zone. It is a value:
// methods return a changed copy, and one key can serve many zones.
//
// A new key does everything: it signs all RRsets and has a DS in the parent.
type Key struct {
	Flags         uint16 // keys with dns.SEP and without dns.REVOKE get a DS
	SignsKeys     bool   // signs the DNSKEY RRset
	SignsData     bool   // signs all other RRsets
	Hidden        bool   // is left out of the DNSKEY RRset
	BadSignatures bool   // its signatures do not verify

	algorithm uint8
	public    string
	signer    crypto.Signer // nil for an algorithm that we cannot sign with
	another   func() Key    // makes a new key of the same kind
}

// NewKey generates a key for algorithm 5, 7, 8 or 10 (2048 bits), 13, 14 or 15.
// For any other number the key and its signatures are random bytes, which is
// all that a validator without that algorithm can see.
func NewKey(algorithm uint8) Key {
	switch algorithm {
	case dns.RSASHA1, dns.RSASHA1NSEC3SHA1, dns.RSASHA256, dns.RSASHA512:
		return NewRSAKey(algorithm, 2048, UsualExponent)
	}
	curveBits := map[uint8]int{dns.ECDSAP256SHA256: 256, dns.ECDSAP384SHA384: 384, dns.ED25519: 256}
	return newKey(algorithm, func() (string, crypto.Signer) {
		bits, known := curveBits[algorithm]
		if !known {
			return randomBase64(), nil
		}
		key := dns.DNSKEY{Algorithm: algorithm}
		private := must(key.Generate(bits))
		return key.PublicKey, private.(crypto.Signer)
	})
}

// NewRSAKey generates an RSA key from 512 bits (1024 for algorithm 10).
func NewRSAKey(algorithm uint8, bits int, exponent uint64) Key {
	return newKey(algorithm, func() (string, crypto.Signer) {
		key := generateRSA(bits, exponent)
		return key.encodePublic(), key
	})
}

func newKey(algorithm uint8, generate func() (public string, signer crypto.Signer)) Key {
	k := Key{Flags: dns.ZONE | dns.SEP, SignsKeys: true, SignsData: true, algorithm: algorithm}
	k.another = func() Key { return newKey(algorithm, generate) }
	for {
		k.public, k.signer = generate()
		// The dns package refuses to sign with tag 0, in whichever role.
		if k.Tag() != 0 && k.ZSK().Tag() != 0 && k.Revoked().Tag() != 0 && k.ZSK().Revoked().Tag() != 0 {
			return k
		}
	}
}

// KSK returns k as a key that signs only the DNSKEY RRset and has a DS.
func (k Key) KSK() Key {
	k.Flags |= dns.SEP
	k.SignsKeys, k.SignsData = true, false
	return k
}

// ZSK returns k as a key that signs all but the DNSKEY RRset and has no DS.
func (k Key) ZSK() Key {
	k.Flags &^= dns.SEP
	k.SignsKeys, k.SignsData = false, true
	return k
}

// Standby returns k as a key that is published and signs nothing.
func (k Key) Standby() Key {
	k.SignsKeys, k.SignsData = false, false
	return k
}

// Revoked returns k with the REVOKE bit, signing its own revocation (RFC 5011 §2.1).
func (k Key) Revoked() Key {
	k.Flags |= dns.REVOKE
	k.SignsKeys, k.SignsData = true, false
	return k
}

// Colliding generates another working key with the algorithm, part and tag of k.
//
// The tag is steered through the reserved flag bits, which validators must
// ignore, so this costs about eight key generations and not 65,536.
func (k Key) Colliding() Key {
	const defined = dns.ZONE | dns.REVOKE | dns.SEP
	for {
		fresh, twin := k.another(), k
		twin.public, twin.signer = fresh.public, fresh.signer
		twin.Flags += k.Tag() - twin.Tag()
		if twin.Tag() == k.Tag() && twin.Flags&defined == k.Flags&defined {
			return twin
		}
	}
}

// Tag returns the key tag, which depends on Flags.
func (k Key) Tag() uint16 { return k.DNSKEY(".").KeyTag() }

// DNSKEY returns the key's record in the zone origin.
func (k Key) DNSKEY(origin string) *dns.DNSKEY {
	return &dns.DNSKEY{
		Hdr:   header(canonical(origin), dns.TypeDNSKEY, DefaultTTL),
		Flags: k.Flags, Protocol: 3, Algorithm: k.algorithm, PublicKey: k.public,
	}
}

// DS returns the key's SHA-256 DS record for the zone origin.
func (k Key) DS(origin string) *dns.DS { return k.DNSKEY(origin).ToDS(dns.SHA256) }

func (k Key) signs(rrtype uint16) bool {
	if rrtype == dns.TypeDNSKEY {
		return k.SignsKeys
	}
	return k.SignsData
}

func randomBase64() string {
	random := make([]byte, 64)
	rand.Read(random)
	return base64.StdEncoding.EncodeToString(random)
}

// Public exponents for [NewRSAKey].
const (
	UsualExponent = 1<<16 + 1
	WideExponent  = 1<<32 + 1 // used by real zones, refused by crypto/rsa
)

// rsaKey is textbook RSA, because crypto/rsa takes no exponent above 2³¹−1.
// It is not constant-time and must guard nothing.
type rsaKey struct{ n, e, d *big.Int }

func generateRSA(bits int, exponent uint64) rsaKey {
	if exponent%2 == 0 {
		panic(fmt.Sprintf("zone: RSA exponent %d is even", exponent))
	}
	e, one := new(big.Int).SetUint64(exponent), big.NewInt(1)
	for {
		p, q := must(rand.Prime(rand.Reader, bits/2)), must(rand.Prime(rand.Reader, bits-bits/2))
		n := new(big.Int).Mul(p, q)
		totient := p.Mul(p.Sub(p, one), q.Sub(q, one))
		if d := new(big.Int).ModInverse(e, totient); d != nil {
			return rsaKey{n, e, d}
		}
	}
}

// encodePublic returns the key as a DNSKEY holds it (RFC 3110 §2).
func (k rsaKey) encodePublic() string {
	e := k.e.Bytes()
	return base64.StdEncoding.EncodeToString(slices.Concat([]byte{byte(len(e))}, e, k.n.Bytes()))
}

func (k rsaKey) Public() crypto.PublicKey { return k.encodePublic() }

var hashOIDs = map[crypto.Hash]asn1.ObjectIdentifier{
	crypto.SHA1:   {1, 3, 14, 3, 2, 26},
	crypto.SHA256: {2, 16, 840, 1, 101, 3, 4, 2, 1},
	crypto.SHA512: {2, 16, 840, 1, 101, 3, 4, 2, 3},
}

// Sign makes a PKCS #1 v1.5 signature (RFC 8017 §9.2).
func (k rsaKey) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	info := must(asn1.Marshal(struct {
		Algorithm pkix.AlgorithmIdentifier
		Digest    []byte
	}{pkix.AlgorithmIdentifier{Algorithm: hashOIDs[opts.HashFunc()], Parameters: asn1.NullRawValue}, digest}))

	size := (k.n.BitLen() + 7) / 8
	padding := size - len(info) - 3
	if padding < 8 {
		return nil, fmt.Errorf("an RSA key of %d bits is too short for %v", k.n.BitLen(), opts.HashFunc())
	}
	m := new(big.Int).SetBytes(slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xff}, padding), []byte{0}, info))
	return m.Exp(m, k.d, k.n).FillBytes(make([]byte, size)), nil
}
