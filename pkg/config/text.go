package config

import (
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// This file reads the values that are written as text.

// parsePattern normalises a name that may start with "*.".
func parsePattern(text string) (string, error) {
	text = strings.TrimSpace(text)
	if strings.ContainsFunc(text, unicode.IsSpace) || strings.ContainsAny(text, ":,") {
		return "", fmt.Errorf("%q is not a domain name", text)
	}
	if strings.Contains(strings.TrimPrefix(text, "*."), "*") && text != "*" {
		return "", fmt.Errorf(`%q: a "*" can only be the whole first label`, text)
	}
	name, err := wire.ParseName(text)
	if err != nil {
		return "", err
	}
	return name.String(), nil
}

// parseName refuses a wildcard, which would be taken as a label and match nothing.
func parseName(text string) (string, error) {
	name, err := parsePattern(text)
	if strings.HasPrefix(name, "*.") {
		return "", fmt.Errorf(`%q: leave out the "*."; the names below are included`, text)
	}
	return name, err
}

// deviceName is needed for the zone of an address too, where netip takes any text.
var deviceName = regexp.MustCompile(`^[^\pZ\pC/:\[\]]{1,127}$`)

func parseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil || addr.Zone() != "" && !deviceName.MatchString(addr.Zone()) {
		return addr, fmt.Errorf("%q is not an IPv4 or IPv6 address", text)
	}
	return addr.Unmap(), nil
}

// parseAddrPort reads an address whose port defaults to 53.
func parseAddrPort(text string) (netip.AddrPort, error) {
	host, portText, hasPort := cutPort(text)
	if !hasPort {
		portText = strconv.Itoa(dnsPort)
	}
	addr, addrErr := parseAddr(host)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if addrErr != nil || portErr != nil {
		return netip.AddrPort{}, fmt.Errorf(`%q is not an address with an optional port, such as "0.0.0.0:53" or "[::1]:53"`, text)
	}
	return netip.AddrPortFrom(addr, uint16(port)), nil
}

// withPort adds a port to an address that has none.
func withPort(text, port string) string {
	if host, _, hasPort := cutPort(text); !hasPort {
		return net.JoinHostPort(host, port)
	}
	return text
}

func needPort(text string) error {
	if _, _, hasPort := cutPort(text); !hasPort {
		return fmt.Errorf(`%q needs a port, as in "127.0.0.1:8053"`, text)
	}
	return nil
}

// parsePrefix takes a bare address as the prefix that holds only it.
func parsePrefix(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
		prefix, err = addr.Prefix(addr.BitLen())
	}
	if err != nil {
		return prefix, fmt.Errorf(`%q is not an address or a prefix, such as "192.0.2.0/24"`, text)
	}
	// Clients are matched by their plain IPv4 address, never by its IPv6 form.
	const mappedBits = 96
	if prefix = prefix.Masked(); prefix.Addr().Is4In6() {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	return prefix, nil
}

func parseAccessRule(text string) (AccessRule, error) {
	text, deny := strings.CutPrefix(text, "!")
	prefix, err := parsePrefix(strings.TrimSpace(text))
	return AccessRule{Prefix: prefix, Deny: deny}, err
}

func parseDuration(text string) (time.Duration, error) { return parseDurationIn(time.Second, text) }

// parseDurationIn counts a bare number in the given unit.
func parseDurationIn(unit time.Duration, text string) (time.Duration, error) {
	if number, err := strconv.ParseFloat(text, 64); err == nil && math.Abs(number*float64(unit)) < math.MaxInt64 {
		return time.Duration(math.Round(number * float64(unit))), nil
	}
	duration, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		return 0, fmt.Errorf(`%q is not a duration; write a number, or text such as "1500ms", "5m" or "24h"`, text)
	}
	return duration, nil
}

func parseLevel(text string) (slog.Level, error) {
	var level slog.Level
	if strings.EqualFold(text, "warning") {
		return slog.LevelWarn, nil
	}
	if level.UnmarshalText([]byte(text)) != nil {
		return 0, fmt.Errorf("%q is not one of debug, info, warn, error", text)
	}
	return level, nil
}
