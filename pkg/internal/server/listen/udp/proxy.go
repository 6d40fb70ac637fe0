package udp

import (
	"net"
	"net/netip"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/server/admit"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/proxyproto"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/listen/session"
)

// NewProxySocket is NewSocket for datagrams that start with a PROXY header, which maxSize does not count.
func NewProxySocket(svc *session.Service, conn *net.UDPConn, local netip.Addr, maxSize int) (*Socket, error) {
	s, err := NewSocket(svc, conn, local, maxSize+proxyproto.MaxLen)
	if err == nil {
		s.maxProxied = maxSize
	}
	return s, err
}

// admitProxied takes the header off d, and judges the client that it names. The reply still goes to the proxy.
func (s *Socket) admitProxied(d *datagram, now time.Time) admit.Verdict {
	header, query, err := proxyproto.Parse(d.packet)
	if !s.svc.Gate.IsProxy(d.client.Addr()) {
		err = session.ErrNotProxy
	}
	if err != nil {
		s.svc.DropProxied(d.client.Addr(), err)
	}
	if err != nil || len(query) > s.maxProxied {
		s.Dropped.Add(1)
		return admit.Drop
	}
	if d.packet = query; header.Local {
		return admit.Pass
	}
	if d.client = header.Client; header.UDP {
		return s.svc.Gate.Admit(d.client.Addr(), now)
	}
	return s.svc.Gate.Check(d.client.Addr()) // its address is proven, and TC could send it nowhere better
}
