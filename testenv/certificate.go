package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"
)

// A Certificate is a TLS server's identity, issued by an authority of its own.
type Certificate struct {
	Name              string // the first of its names
	CertFile, KeyFile string
	CAFile            string // alone in its folder, which so serves as a capath
	TLS               tls.Certificate

	authority *x509.Certificate
}

// NewCertificate issues a certificate for names and addresses, and writes its
// files to a new folder in dir.
func NewCertificate(dir, name string, more ...string) (*Certificate, error) {
	authority, err := issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: "shortstop test authority"},
		IsCA:    true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}, nil)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}
	for _, name := range append(more, name) {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	server, err := issue(template, &authority)
	if err != nil {
		return nil, err
	}
	c := &Certificate{Name: name, TLS: server, authority: authority.Leaf}
	return c, c.write(dir)
}

// ClientConfig returns a configuration that accepts this certificate alone.
func (c *Certificate) ClientConfig() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(c.authority)
	return &tls.Config{RootCAs: roots, ServerName: c.Name}
}

// issue signs template for a new key. With no issuer, that key signs.
func issue(template *x509.Certificate, issuer *tls.Certificate) (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(0, 0, 1)
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(der)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}

func (c *Certificate) write(dir string) error {
	key, err := x509.MarshalPKCS8PrivateKey(c.TLS.PrivateKey)
	if err != nil {
		return err
	}
	if dir, err = publicTempDir(dir, "tls"); err != nil {
		return err
	}
	c.CertFile, c.KeyFile = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	c.CAFile = filepath.Join(dir, "ca", "ca.pem")
	writePEM := func(path, kind string, der []byte) error {
		return os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o644)
	}
	return errors.Join(
		os.Mkdir(filepath.Dir(c.CAFile), 0o755),
		writePEM(c.CAFile, "CERTIFICATE", c.authority.Raw),
		writePEM(c.CertFile, "CERTIFICATE", c.TLS.Leaf.Raw),
		writePEM(c.KeyFile, "PRIVATE KEY", key),
	)
}
