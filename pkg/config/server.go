package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// A Server is an upstream name server.
type Server struct {
	Host      string // an address or, in a forward group, a host name with its final dot
	Port      uint16
	Transport Transport
	Path      string // of an HTTPS server, with any query; it starts with "/"
}

// A Transport is the way to a server, named as the scheme of its URL.
type Transport string

// The transports.
const (
	TransportPlain Transport = "" // UDP, and TCP where that is too small
	TransportTLS   Transport = "tls"
	TransportHTTPS Transport = "https"
	TransportQUIC  Transport = "quic"
)

var defaultPorts = map[Transport]uint16{TransportPlain: dnsPort, TransportTLS: tlsPort, TransportHTTPS: httpsPort, TransportQUIC: tlsPort}

const defaultDoHPath = "/dns-query"

// ParseServer reads "host", "host:port" or "[v6]:port", each with an optional
// "tls://", "quic://" or "https://" in front; the last may have a path. The port
// defaults to 53, to 853 under TLS and QUIC, and to 443 under HTTPS.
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
	if s.Transport != TransportPlain {
		return string(s.Transport) + "://" + text + s.Path
	}
	return text
}

func (s Server) withDefaultPort() Server {
	if s.Port == 0 {
		s.Port = defaultPorts[s.Transport]
	}
	return s
}

// parseServer leaves a missing port 0, since the group's use_tls has a say in it.
func parseServer(text string) (server Server, err error) {
	text = strings.TrimSpace(text)
	if scheme, rest, isURL := strings.Cut(text, "://"); isURL {
		server.Transport = Transport(strings.ToLower(scheme))
		if _, known := defaultPorts[server.Transport]; !known || scheme == "" {
			return Server{}, fmt.Errorf("%s:// servers are not supported; use an address, or tls://, https:// or quic://", scheme)
		}
		if strings.Contains(rest, "@") {
			return Server{}, errors.New(`a server's URL can't have a user, a password or an "@"`)
		}
		text = strings.TrimSuffix(rest, "/")
		if server.Transport == TransportHTTPS {
			if text, server.Path, err = cutDoHPath(rest); err != nil {
				return Server{}, err
			}
		}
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

var dohPath = regexp.MustCompile(`^/([\w.~!$&'()*+,;=:/?-]|%[[:xdigit:]]{2})*$`)

// cutDoHPath takes the URI templates that providers publish too (RFC 8484 §4.1).
func cutDoHPath(text string) (authority, path string, err error) {
	authority, path, _ = strings.Cut(strings.TrimSuffix(text, "{?dns}"), "/")
	if path == "" {
		return authority, defaultDoHPath, nil
	}
	if path = "/" + path; !dohPath.MatchString(path) {
		return "", "", fmt.Errorf("%q is not the path of a URL", path)
	}
	return authority, path, nil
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
