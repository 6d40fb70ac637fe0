package config

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// A Server is an upstream name server.
type Server struct {
	Host string // an address or, in a forward group, a host name with its final dot
	Port uint16
	TLS  bool
}

// ParseServer reads "host", "host:port" or "[v6]:port", each with an optional
// "tls://" in front. The port defaults to 53, and to 853 under TLS.
func ParseServer(text string) (Server, error) {
	server, err := parseServer(text)
	if err != nil {
		return Server{}, err
	}
	return server.withDefaultPort(), nil
}

// AddrPort returns the server's address, or false if Host is a name.
func (s Server) AddrPort() (netip.AddrPort, bool) {
	addr, err := netip.ParseAddr(s.Host)
	return netip.AddrPortFrom(addr.Unmap(), s.Port), err == nil
}

// String gives the form that ParseServer reads.
func (s Server) String() string {
	text := net.JoinHostPort(s.Host, strconv.Itoa(int(s.Port)))
	if s.TLS {
		return "tls://" + text
	}
	return text
}

func (s Server) withDefaultPort() Server {
	if s.Port == 0 {
		s.Port = dnsPort
		if s.TLS {
			s.Port = tlsPort
		}
	}
	return s
}

// parseServer leaves a missing port 0, since the group's use_tls has a say in it.
func parseServer(text string) (server Server, err error) {
	text = strings.TrimSpace(text)
	if scheme, rest, isURL := strings.Cut(text, "://"); isURL {
		if !strings.EqualFold(scheme, "tls") {
			return Server{}, fmt.Errorf("%s:// servers are not supported; use an address, or tls:// for DNS over TLS", scheme)
		}
		text, server.TLS = strings.TrimSuffix(rest, "/"), true
	}
	host, portText, hasPort := cutPort(text)
	if hasPort {
		number, err := parsePort(portText)
		if err != nil {
			return Server{}, fmt.Errorf("server %q: %w", text, err)
		}
		server.Port = uint16(number)
	}
	server.Host, err = parseHost(host)
	return server, err
}

// cutPort splits off the port, if any, and an IPv6 address's brackets.
func cutPort(text string) (host, port string, hasPort bool) {
	if host, port, err := net.SplitHostPort(text); err == nil {
		return host, port, true
	}
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		text = text[1 : len(text)-1]
	}
	return text, "", false
}

// hostName wants a last label that starts with a letter, so that a mistyped
// address does not pass for a name.
var hostName = regexp.MustCompile(`^([a-z0-9_-]+\.)*[a-z][a-z0-9_-]*\.$`)

func parseHost(text string) (string, error) {
	if addr, err := parseAddr(text); err == nil {
		return addr.String(), nil
	}
	if name, err := parseName(text); err == nil && hostName.MatchString(name) {
		return name, nil
	}
	return "", fmt.Errorf(`%q is neither an address nor a host name; a server is "host", "host:port" or "[v6]:port"`, text)
}
