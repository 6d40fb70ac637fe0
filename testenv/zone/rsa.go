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
)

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
