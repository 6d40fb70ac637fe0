package forward

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/upstream"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// serverFor returns all that it takes to ask an endpoint, but for the address.
func serverFor(endpoint Endpoint, opts Options, roots *x509.CertPool) (server upstream.Server) {
	if !endpoint.encrypted() {
		return server
	}
	host, _, _ := strings.Cut(endpoint.Host, "%") // a certificate names no device
	server.TLS = &tls.Config{
		MinVersion:         tls.VersionTLS12,
		ServerName:         strings.TrimSuffix(cmp.Or(opts.ServerName, host), "."),
		RootCAs:            roots,
		InsecureSkipVerify: !opts.Verify,
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
	server.QUIC = endpoint.Transport == QUIC
	if endpoint.Transport == HTTPS {
		authority := net.JoinHostPort(server.TLS.ServerName, strconv.Itoa(int(endpoint.port())))
		server.URL = "https://" + strings.TrimSuffix(authority, ":443") + endpoint.Path
	}
	return server
}

// Authorities reads each set of certificate authorities once, for all the groups
// that trust it. It is not safe for concurrent use. A nil one reads them each time.
type Authorities map[[2]string]*x509.CertPool

var noRoots = x509.NewCertPool()

func (a Authorities) rootsFor(opts Options) (roots *x509.CertPool, err error) {
	if !opts.Verify || !slices.ContainsFunc(opts.Servers, Endpoint.encrypted) {
		return noRoots, nil
	}
	paths := [2]string{opts.CAFile, opts.CAPath}
	if roots = a[paths]; roots == nil {
		if roots, err = loadRoots(opts); a != nil {
			a[paths] = roots
		}
	}
	return roots, err
}

// loadRoots reads even the system's authorities now: a chroot may hide them later.
func loadRoots(opts Options) (*x509.CertPool, error) {
	roots := x509.NewCertPool()
	if opts.CAFile == "" && opts.CAPath == "" {
		system, err := x509.SystemCertPool()
		if err != nil {
			return nil, fmt.Errorf("load the system's certificate authorities: %w (set cafile or capath)", err)
		}
		return system, nil
	}
	if opts.CAFile != "" {
		if err := addFile(roots, opts.CAFile); err != nil {
			return nil, fmt.Errorf("cafile: %w", err)
		}
	}
	if opts.CAPath != "" {
		if err := addFolder(roots, opts.CAPath); err != nil {
			return nil, fmt.Errorf("capath: %w", err)
		}
	}
	return roots, nil
}

func addFile(roots *x509.CertPool, path string) error {
	text, err := textfile.Read(path, textfile.Medium)
	if err != nil {
		return err
	}
	if !roots.AppendCertsFromPEM(text) {
		return fmt.Errorf("%s holds no certificate in PEM form (`openssl x509 -inform der` converts one)", path)
	}
	return nil
}

// addFolder passes over other files, which such folders often hold.
func addFolder(roots *x509.CertPool, dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	found := false
	for _, entry := range entries {
		found = addFile(roots, filepath.Join(dir, entry.Name())) == nil || found
	}
	if !found {
		return fmt.Errorf("%s holds no readable certificate in PEM form", dir)
	}
	return nil
}
