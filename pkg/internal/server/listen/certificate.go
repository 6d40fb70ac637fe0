package listen

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

const certificateCheckInterval = time.Second

// A certificate is a pair of PEM files, and the last good pair that they held.
type certificate struct {
	log  *slog.Logger
	pair atomic.Pointer[tls.Certificate]

	mu                sync.Mutex
	certFile, keyFile string
	versions          [2]fileVersion // at the last attempt to load them
}

// A fileVersion changes when a file is written, replaced or given other rights.
type fileVersion struct {
	inode   uint64
	size    int64
	changed unix.Timespec
}

func versionsOf(certFile, keyFile string) (versions [2]fileVersion) {
	for i, path := range []string{certFile, keyFile} {
		var info unix.Stat_t
		if unix.Stat(path, &info) == nil {
			versions[i] = fileVersion{info.Ino, info.Size, info.Ctim}
		}
	}
	return versions
}

// use moves to other files, if they hold a good pair. The same files are only refreshed.
func (c *certificate) use(certFile, keyFile string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pair.Load() != nil && certFile == c.certFile && keyFile == c.keyFile {
		c.refresh()
		return nil
	}
	versions := versionsOf(certFile, keyFile)
	if err := c.load(certFile, keyFile); err != nil {
		return err
	}
	c.certFile, c.keyFile, c.versions = certFile, keyFile, versions
	return nil
}

func (c *certificate) load(certFile, keyFile string) error {
	pair, err := readPair(certFile, keyFile)
	if err != nil {
		return fmt.Errorf("load the certificate %s with the key %s: %w (tls.cert_file and tls.key_file name a PEM chain and its unencrypted key)",
			certFile, keyFile, err)
	}
	if time.Now().After(pair.Leaf.NotAfter) {
		c.log.Warn("the certificate has expired, so clients will refuse it; renew it", "file", certFile, "expired", pair.Leaf.NotAfter)
	}
	c.pair.Store(&pair)
	return nil
}

func readPair(certFile, keyFile string) (tls.Certificate, error) {
	chain, err := textfile.Read(certFile, textfile.Small)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := textfile.Read(keyFile, textfile.Small)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(chain, key)
}

// refresh needs the lock.
func (c *certificate) refresh() {
	versions := versionsOf(c.certFile, c.keyFile)
	if versions == c.versions {
		return
	}
	c.versions = versions
	if err := c.load(c.certFile, c.keyFile); err != nil {
		c.log.Warn("the old certificate stays in use", "error", err)
		return
	}
	c.log.Info("reloaded the certificate", "file", c.certFile, "expires", c.pair.Load().Leaf.NotAfter)
}

// watch polls, which also sees a symbolic link that is pointed elsewhere, as certbot and Kubernetes do.
func (c *certificate) watch(closed <-chan struct{}) {
	for tick := time.Tick(certificateCheckInterval); ; {
		select {
		case <-closed:
			return
		case <-tick:
		}
		c.mu.Lock()
		c.refresh()
		c.mu.Unlock()
	}
}

func (c *certificate) config(protocols ...string) *tls.Config {
	return &tls.Config{
		MinVersion:                  tls.VersionTLS12,
		CipherSuites:                tls12Suites,
		NextProtos:                  protocols,
		GetCertificate:              func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.pair.Load(), nil },
		DynamicRecordSizingDisabled: true, // one write is one record
	}
}

// tls12Suites are those that HTTP/2 allows (RFC 9113 §9.2.2).
var tls12Suites = []uint16{
	tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
	tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
	tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
}
