package local

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"unicode"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire/zonefile"
)

// maxHostsErrors keeps a file of the wrong kind from filling the screen.
const maxHostsErrors = 10

const maxHosts = 1_000_000

var errTooManyHosts = fmt.Errorf("more than %d names; blocking.lists takes longer lists", maxHosts)

// Hosts is what a hosts file gives.
type Hosts struct {
	Records []dns.RR
	Names   map[netip.Addr]string // those of the PTR records, without the last dot
}

// ParseHosts returns the records of ReadHosts, and none after an error.
func ParseHosts(text []byte, filename string) ([]dns.RR, error) {
	hosts, err := ReadHosts(text, filename)
	if err != nil {
		return nil, err
	}
	return hosts.Records, nil
}

// ReadHosts reads a hosts file. Each name gets an A or AAAA record, and each
// address a PTR to its first name that is no wildcard. The error names the file
// and its bad lines, and comes with what the others give.
func ReadHosts(text []byte, filename string) (Hosts, error) {
	hosts := hostsFile{named: map[netip.Addr]string{}}
	text, err := textfile.Decode(text)
	if err != nil {
		return Hosts{}, fmt.Errorf("%s: %w", filename, err)
	}
	var errs []error
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		err := hosts.addLine(line)
		if err != nil && len(errs) < maxHostsErrors {
			errs = append(errs, fmt.Errorf("%s:%d: %w", filename, number, err))
		}
		if errors.Is(err, errTooManyHosts) {
			break
		}
	}
	return Hosts{hosts.records, hosts.named}, errors.Join(errs...)
}

type hostsFile struct {
	records []dns.RR
	names   int
	named   map[netip.Addr]string // addresses that have their PTR
}

func (h *hostsFile) addLine(line string) error {
	line, _, _ = strings.Cut(line, "#")
	if len(line) > textfile.MaxLineLen {
		return fmt.Errorf("the line is longer than %d KiB", textfile.MaxLineLen>>10)
	}
	words := strings.Fields(line)
	if len(words) == 0 {
		return nil
	}
	addr, err := netip.ParseAddr(words[0])
	if err != nil {
		return fmt.Errorf(`%.80q is not an IP address (the form is "192.0.2.1 name other-name")`, words[0])
	}
	if len(words) == 1 {
		return fmt.Errorf("no name follows %s", addr)
	}
	for _, word := range words[1:] {
		if _, err := netip.ParseAddr(word); err == nil {
			continue // published lists start with "0.0.0.0 0.0.0.0"
		}
		name, err := hostName(word)
		if err != nil {
			return err
		}
		if h.names++; h.names > maxHosts {
			return errTooManyHosts
		}
		h.add(addr.WithZone("").Unmap(), name)
	}
	return nil
}

func (h *hostsFile) add(addr netip.Addr, host wire.Name) {
	name := host.String()
	if addr.Is4() {
		h.records = append(h.records, &dns.A{Hdr: hostHeader(name, dns.TypeA), A: addr.AsSlice()})
	} else {
		h.records = append(h.records, &dns.AAAA{Hdr: hostHeader(name, dns.TypeAAAA), AAAA: addr.AsSlice()})
	}
	if h.named[addr] == "" && !addr.IsUnspecified() && host.Label() != "*" {
		h.named[addr] = strings.TrimSuffix(name, ".")
		h.records = append(h.records, &dns.PTR{Hdr: hostHeader(ReverseName(addr).String(), dns.TypePTR), Ptr: name})
	}
}

func hostHeader(name string, typ uint16) dns.RR_Header {
	return dns.RR_Header{Name: name, Rrtype: typ, Class: dns.ClassINET, Ttl: zonefile.DefaultTTL}
}

// hostName reads a name, giving an international one the form that clients ask for.
func hostName(word string) (wire.Name, error) {
	word, err := wire.ToASCII(word)
	if err != nil {
		return "", err
	}
	stray := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_.*", r)
	}
	if word == "." || strings.ContainsFunc(word, stray) {
		return "", fmt.Errorf("%.300q is not a host name (names are set apart by spaces, and a comment starts with #)", word)
	}
	return wire.ParseName(word)
}

// ReverseName returns the owner of an address's PTR record.
func ReverseName(addr netip.Addr) wire.Name {
	text, _ := dns.ReverseAddr(addr.String()) // fails only on text that is no address
	return wire.MustName(text)
}
