package dnssec

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	_ "crypto/sha1" // each import registers a hash with package crypto
	_ "crypto/sha256"
	_ "crypto/sha512"
	"encoding/binary"
	"math/big"
	"slices"

	"github.com/miekg/dns"
)

// A verifyFunc checks a signature under a public key, both in DNS wire form.
type verifyFunc func(key, message, signature []byte) bool

// algorithms holds the signing algorithms that validate.
var algorithms = map[uint8]verifyFunc{
	dns.RSASHA1:          rsaVerifier(crypto.SHA1),
	dns.RSASHA1NSEC3SHA1: rsaVerifier(crypto.SHA1),
	dns.RSASHA256:        rsaVerifier(crypto.SHA256),
	dns.RSASHA512:        rsaVerifier(crypto.SHA512),
	dns.ECDSAP256SHA256:  ecdsaVerifier(elliptic.P256(), crypto.SHA256),
	dns.ECDSAP384SHA384:  ecdsaVerifier(elliptic.P384(), crypto.SHA384),
	dns.ED25519:          verifyEd25519,
}

// digestTypes holds the DS digests that validate.
var digestTypes = map[uint8]crypto.Hash{
	dns.SHA1:   crypto.SHA1,
	dns.SHA256: crypto.SHA256,
	dns.SHA384: crypto.SHA384,
}

func digestOf(hash crypto.Hash, message []byte) []byte {
	h := hash.New()
	h.Write(message)
	return h.Sum(nil)
}

func verifyEd25519(key, message, signature []byte) bool {
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, message, signature)
}

// ecdsaVerifier reads keys and signatures as RFC 6605 §4 lays them out.
func ecdsaVerifier(curve elliptic.Curve, hash crypto.Hash) verifyFunc {
	const uncompressedPoint = 4
	size := curve.Params().BitSize / 8
	return func(key, message, signature []byte) bool {
		public, err := ecdsa.ParseUncompressedPublicKey(curve, append([]byte{uncompressedPoint}, key...))
		if err != nil || len(signature) != 2*size {
			return false
		}
		r, s := new(big.Int).SetBytes(signature[:size]), new(big.Int).SetBytes(signature[size:])
		return ecdsa.Verify(public, digestOf(hash, message), r, s)
	}
}

const (
	minModulusBits  = 512
	maxModulusBits  = 4096
	maxExponentBits = 64 // the cost of a check grows with it; the widest in use has 33

	// crypto/rsa refuses keys beyond these bounds, and zones are signed with such keys.
	stdMinModulusBits  = 1024
	stdMaxExponentBits = 31
)

func rsaVerifier(hash crypto.Hash) verifyFunc {
	return func(key, message, signature []byte) bool {
		modulus, exponent, ok := parseRSAKey(key)
		if !ok {
			return false
		}
		digest := digestOf(hash, message)
		if modulus.BitLen() < stdMinModulusBits || exponent.BitLen() > stdMaxExponentBits {
			return verifyUnusualRSA(modulus, exponent, hash, digest, signature)
		}
		public := rsa.PublicKey{N: modulus, E: int(exponent.Int64())}
		return rsa.VerifyPKCS1v15(&public, hash, digest, signature) == nil
	}
}

// parseRSAKey reads the layout of RFC 3110 §2 and refuses keys out of bounds.
func parseRSAKey(key []byte) (modulus, exponent *big.Int, ok bool) {
	if len(key) < 3 {
		return nil, nil, false
	}
	size, rest := int(key[0]), key[1:]
	if size == 0 {
		size, rest = int(binary.BigEndian.Uint16(rest)), rest[2:]
	}
	if size > len(rest) {
		return nil, nil, false
	}
	exponent, modulus = new(big.Int).SetBytes(rest[:size]), new(big.Int).SetBytes(rest[size:])
	return modulus, exponent, oddWithin(modulus, minModulusBits, maxModulusBits) && oddWithin(exponent, 2, maxExponentBits)
}

func oddWithin(n *big.Int, minBits, maxBits int) bool {
	return n.Bit(0) == 1 && minBits <= n.BitLen() && n.BitLen() <= maxBits
}

// digestInfo holds the DER that precedes a digest in a signature (RFC 8017 §9.2).
var digestInfo = map[crypto.Hash]string{
	crypto.SHA1:   "\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14",
	crypto.SHA256: "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
	crypto.SHA512: "\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
}

// verifyUnusualRSA follows RFC 8017 §8.2.2. It builds the one block that is
// right and compares the whole, since parsing the padding invites forgery.
func verifyUnusualRSA(modulus, exponent *big.Int, hash crypto.Hash, digest, signature []byte) bool {
	const framing, minPadding = 3, 8
	size := (modulus.BitLen() + 7) / 8
	padding := size - framing - len(digestInfo[hash]) - len(digest)
	value := new(big.Int).SetBytes(signature)
	if padding < minPadding || len(signature) != size || value.Cmp(modulus) >= 0 {
		return false
	}
	want := slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xFF}, padding), []byte{0}, []byte(digestInfo[hash]), digest)
	return bytes.Equal(value.Exp(value, exponent, modulus).FillBytes(make([]byte, size)), want)
}
