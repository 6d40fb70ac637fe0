package config

import (
	"net/netip"
	"net/url"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// Blocking holds the block lists and response policy zones. Each is a path or,
// if it starts with a scheme and "://", a URL.
type Blocking struct {
	Lists    []string      `json:"lists" as:"source"`
	Allow    []string      `json:"allow" as:"name"`
	RPZ      []string      `json:"rpz" as:"source"`
	Response string        `json:"response"` // "nxdomain" or "null"
	Refresh  time.Duration `json:"refresh"`  // 0: only at start and on reload
}

// DNS64 holds the settings of RFC 6147.
type DNS64 struct {
	Prefix netip.Prefix `json:"prefix" as:"optional"` // the zero value: off
}

func (b Blocking) check(f *findings) {
	checkSources(f, "blocking.lists", b.Lists)
	checkSources(f, "blocking.rpz", b.RPZ)
	checkNames(f, "blocking.allow", b.Allow)
	oneOf(f, "blocking.response", b.Response, "nxdomain", "null")
	if b.Refresh != 0 {
		within(f, "blocking.refresh", b.Refresh, time.Second, year)
	}
}

func checkSources(f *findings, list string, sources []string) {
	for i, source := range sources {
		switch key := indexKey(list, i); {
		case source == "":
			f.addf(key, "needs a path or a URL")
		case textfile.IsURL(source) && !isURLOf(source, "http", "https"):
			f.addf(key, "%q is not an http:// or https:// URL", source)
		case slices.Contains(sources[:i], source):
			f.addf(key, "%s is listed twice", source)
		}
	}
}

func isURLOf(text string, schemes ...string) bool {
	u, err := url.Parse(text)
	return err == nil && slices.Contains(schemes, u.Scheme) && u.Hostname() != ""
}

// check follows RFC 6052 §2.2.
func (d DNS64) check(f *findings) {
	const key, reservedOctet = "dns64.prefix", 8
	switch {
	case !d.Prefix.IsValid():
	case !d.Prefix.Addr().Is6() || !slices.Contains([]int{32, 40, 48, 56, 64, 96}, d.Prefix.Bits()):
		f.addf(key, "must be an IPv6 prefix of 32, 40, 48, 56, 64 or 96 bits, such as 64:ff9b::/96, not %s", d.Prefix)
	case d.Prefix.Addr().As16()[reservedOctet] != 0:
		f.addf(key, "bits 64 to 71 of %s must be zero", d.Prefix)
	}
}
