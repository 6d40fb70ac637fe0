package testenv

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

const (
	dnsPort = 53
	dotPort = 853
)

// A Query is a message and the way that it travels.
type Query struct {
	Msg     *dns.Msg
	Host    *Host      // the sender
	From    netip.Addr // zero lets the host choose
	To      netip.AddrPort
	TCP     bool
	TLS     *tls.Config
	Timeout time.Duration
}

// A QueryOption changes a query from the default, which is what dig sends: RD,
// AD and EDNS with 1232 bytes, by UDP from the client to the edge's IPv4 address.
type QueryOption func(*Query)

// DO asks for DNSSEC records.
func DO(q *Query) { q.Msg.IsEdns0().SetDo() }

// CD switches validation off.
func CD(q *Query) { q.Msg.CheckingDisabled = true }

// NoEDNS leaves out the OPT record.
func NoEDNS(q *Query) { q.Msg.Extra = nil }

// TCP asks over TCP.
func TCP(q *Query) { q.TCP = true }

// IPv6 asks the edge's IPv6 address.
func IPv6(q *Query) { To(Edge6)(q) }

// From asks from one of the client's addresses. An IPv6 one needs [IPv6] too.
func From(addr netip.Addr) QueryOption { return func(q *Query) { q.From = addr } }

// To asks another address.
func To(addr netip.Addr) QueryOption {
	return func(q *Query) { q.To = netip.AddrPortFrom(addr, q.To.Port()) }
}

// Via asks from another host. Only the edge and the servers host reach name servers.
func Via(host *Host) QueryOption { return func(q *Query) { q.Host = host } }

// TLS asks over TLS at port 853, and trusts only cert's authority.
func TLS(cert *Certificate) QueryOption {
	return func(q *Query) {
		q.TCP, q.TLS, q.To = true, cert.ClientConfig(), netip.AddrPortFrom(q.To.Addr(), dotPort)
	}
}

// Within shortens the wait for the reply, for a query that is expected to get none.
func Within(timeout time.Duration) QueryOption { return func(q *Query) { q.Timeout = timeout } }

// Exchange sends one query, once, and returns the reply; a truncated one is not
// retried. If none comes, the error wraps os.ErrDeadlineExceeded.
func (n *Network) Exchange(name string, qtype uint16, options ...QueryOption) (*dns.Msg, error) {
	q := Query{
		Msg:  new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(1232, false),
		Host: n.Client, To: netip.AddrPortFrom(Edge4, dnsPort), Timeout: WaitTimeout,
	}
	q.Msg.AuthenticatedData = true
	for _, option := range options {
		option(&q)
	}
	reply, err := q.send()
	if err != nil {
		return nil, fmt.Errorf("ask %v for %s %v: %w", q.To, name, dns.Type(qtype), err)
	}
	return reply, nil
}

// ExchangeSecure is [Network.Exchange] for an A record, and fails unless the reply is that address alone, with AD.
func (n *Network) ExchangeSecure(name, address string, options ...QueryOption) (*dns.Msg, error) {
	reply, err := n.Exchange(name, dns.TypeA, options...)
	if err == nil && (reply.Rcode != dns.RcodeSuccess || !reply.AuthenticatedData || !slices.Equal(Answers(reply), []string{address})) {
		err = fmt.Errorf("want %s with AD for %s, got\n%v", address, name, reply)
	}
	return reply, err
}

func (q Query) send() (*dns.Msg, error) {
	network := "udp"
	if q.TCP {
		network = "tcp"
	}
	conn, err := q.Host.DialFrom(network, q.From, q.To)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(q.Timeout)); err != nil {
		return nil, err
	}
	if q.TLS != nil {
		conn = tls.Client(conn, q.TLS)
	}
	// The largest buffer, so that a reply that ignores the query's size is seen whole.
	dnsConn := dns.Conn{Conn: conn, UDPSize: dns.MaxMsgSize}
	if err := dnsConn.WriteMsg(q.Msg); err != nil {
		return nil, err
	}
	reply, err := dnsConn.ReadMsg()
	if err == nil && reply.Id != q.Msg.Id {
		err = dns.ErrId
	}
	return reply, err
}

// Answers returns the data of the answer's records but for signatures, such as
// ["www.example.", "192.0.2.1"] for an alias and its address.
func Answers(reply *dns.Msg) []string {
	var data []string
	for _, rr := range reply.Answer {
		if rr.Header().Rrtype != dns.TypeRRSIG {
			data = append(data, strings.TrimPrefix(rr.String(), rr.Header().String()))
		}
	}
	return data
}

// ExtendedError returns the reply's first Extended DNS Error, or nil.
func ExtendedError(reply *dns.Msg) *dns.EDNS0_EDE {
	if opt := reply.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if ede, ok := option.(*dns.EDNS0_EDE); ok {
				return ede
			}
		}
	}
	return nil
}

// Subnet adds a client subnet option with the given bytes, sound or not.
func Subnet(body ...byte) QueryOption {
	return func(q *Query) {
		opt := q.Msg.IsEdns0()
		opt.Option = append(opt.Option, &dns.EDNS0_LOCAL{Code: dns.EDNS0SUBNET, Data: body})
	}
}
