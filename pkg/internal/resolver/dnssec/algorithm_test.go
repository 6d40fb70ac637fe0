package dnssec

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

func TestEveryAlgorithmVerifies(t *testing.T) {
	for _, tc := range []struct {
		algorithm uint8
		bits      int
	}{{5, 1024}, {5, 512}, {7, 1024}, {8, 512}, {8, 1024}, {8, 2048}, {10, 1024}, {13, 256}, {14, 384}, {15, 256}} {
		t.Run(fmt.Sprint(tc), func(t *testing.T) {
			key := newSigningKey(t, "example.", kskFlag, tc.algorithm, tc.bits)
			set, keys := key.signed(t, parseRRs(t, sampleAddress)...), setOf(t, key.DNSKEY)
			t.Setenv("GODEBUG", "rsa1024min=1") // as in a program that embeds us
			if _, err := verifySet(set, keys, epoch, new(Budget)); err != nil {
				t.Error(err)
			}
			sig, _ := parseRRSIG(set.Sigs[0], set.Type)
			verify, public, message := algorithms[tc.algorithm], keys.Data[0][keyFixedLen:], sig.message(set)
			if verify(public, message[1:], sig.value) {
				t.Error("another message verifies")
			}
			for n := range public {
				if verify(public[:n], message, sig.value) || n < len(sig.value) && verify(public, message, sig.value[:n]) {
					t.Errorf("a key or signature cut to %d bytes verifies", n)
				}
			}
		})
	}
}

// Package rsa pads the digest, but can't sign under these exponents. So the
// block is taken from its signature and signed again by hand.
func TestWideRSAExponents(t *testing.T) {
	private, message := orFatal(rsa.GenerateKey(rand.Reader, 1024))(t), []byte("message")
	one := big.NewInt(1)
	totient := new(big.Int).Mul(new(big.Int).Sub(private.Primes[0], one), new(big.Int).Sub(private.Primes[1], one))
	for algorithm, hash := range map[uint8]crypto.Hash{5: crypto.SHA1, 8: crypto.SHA256, 10: crypto.SHA512} {
		block := new(big.Int).SetBytes(orFatal(rsa.SignPKCS1v15(nil, private, hash, digestOf(hash, message)))(t))
		block.Exp(block, big.NewInt(int64(private.E)), private.N)
		for shift, want := range map[uint]bool{0: false, 31: true, 32: true, 63: true, 64: false} {
			exponent, inverse := new(big.Int).Lsh(one, shift), new(big.Int)
			for exponent.SetBit(exponent, 0, 1); inverse.ModInverse(exponent, totient) == nil; {
				exponent.Add(exponent, big.NewInt(2))
			}
			signature := new(big.Int).Exp(block, inverse, private.N).FillBytes(make([]byte, private.Size()))
			size := byte(len(exponent.Bytes()))
			for _, prefix := range [][]byte{{size}, {0, 0, size}} {
				key := slices.Concat(prefix, exponent.Bytes(), private.N.Bytes())
				if got := algorithms[algorithm](key, message, signature); got != want {
					t.Errorf("algorithm %d, exponent %d: got %t", algorithm, exponent, got)
				}
			}
		}
	}
}

func TestRSAModulusIsBounded(t *testing.T) {
	for size, want := range map[int]bool{63: false, 64: true, 512: true, 513: false} {
		if _, _, ok := parseRSAKey(append([]byte{1, 3}, bytes.Repeat([]byte{0xFF}, size)...)); ok != want {
			t.Errorf("%d bytes: got %t", size, ok)
		}
	}
}

func TestZonesSignedByLdns(t *testing.T) {
	need.Program(t, "ldns-signzone", "ldnsutils")
	const zoneText = `$ORIGIN example.
$TTL 300
@ SOA NS.Example. Admin.Example. 1 2 3 4 5
@ NS NS.Example.
NS A 192.0.2.1
*.Wild MX 1 Mail.Example.
_s._tcp SRV 1 2 3 Host.Example.
n NAPTR 1 2 "U" "Sip" "" Next.Example.
h HTTPS 1 Keeps.Case.Example. alpn=h2
\000\001 TXT "One" "Two"
`
	for algorithm, flags := range map[string][]string{"RSASHA512": nil, "ECDSAP384SHA384": {"-n", "-t", "5", "-s", "ab12"}} {
		dir := t.TempDir()
		run := func(program string, args ...string) string {
			cmd := exec.CommandContext(t.Context(), program, args...)
			cmd.Dir = dir
			return strings.TrimSpace(string(orFatal(cmd.Output())(t)))
		}
		testenv.Check(t, os.WriteFile(filepath.Join(dir, "zone"), []byte(zoneText), 0o600))
		key := run("ldns-keygen", "-k", "-a", algorithm, "example.")
		signed := run("ldns-signzone", append(flags, "-f", "-", "zone", key)...)
		sets := orFatal(wire.FromRRs(slices.DeleteFunc(parseRRs(t, strings.Split(signed, "\n")...), func(rr dns.RR) bool { return rr == nil })...))(t)
		anchors := orFatal(ParseAnchors([]string{string(orFatal(os.ReadFile(filepath.Join(dir, key+".ds")))(t))}))(t)

		keys := wire.FindType(sets, wire.TypeDNSKEY)
		orFatal(verifyKeys(keys, &anchors[exampleZone][0], wire.Now(), new(Budget)))(t)
		for i := range sets {
			orFatal(verifySet(&sets[i], keys, wire.Now(), new(Budget)))(t)
		}
		for name, rcode := range map[string]wire.Rcode{`\000.example.`: wire.NXDomain, "_tcp.example.": wire.NoError, "a.wild.example.": wire.NoError} {
			if status, why := proveRcode(rcode, wire.NewQuestion(wire.MustName(name), wire.TypeA), sets); status != wire.Secure {
				t.Errorf("%s: %v", algorithm, why)
			}
		}
	}
}
