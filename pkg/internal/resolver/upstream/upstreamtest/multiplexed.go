package upstreamtest

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"testing"

	"github.com/quic-go/quic-go"

	"github.com/shortstop-dns/shortstop/testenv"
)

// StartHTTPS serves DNS over HTTP/2 on 127.0.0.1, at /dns-query. Other paths go
// to others, which may be nil.
func StartHTTPS(tb testing.TB, cert Certificate, script func(Query), others http.Handler) *Server {
	tb.Helper()
	s, listener := listen(tb, "127.0.0.1", script)
	routes := http.NewServeMux()
	routes.HandleFunc("POST /dns-query", s.serveRequest)
	if others != nil {
		routes.Handle("/", others)
	}
	server := &http.Server{
		Handler: routes, TLSConfig: &tls.Config{Certificates: []tls.Certificate{cert.pair}},
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			s.locked(func() { s.conns++ })
			return context.WithValue(ctx, connKey{}, conn)
		},
	}
	tb.Cleanup(func() { server.Close() })
	go func() { _ = server.ServeTLS(listener, "", "") }()
	return s
}

type connKey struct{}

func (s *Server) serveRequest(w http.ResponseWriter, r *http.Request) {
	packet, _ := io.ReadAll(r.Body)
	replies := make(chan []byte, 1)
	s.handle(packet, Query{
		From: netip.MustParseAddrPort(r.RemoteAddr), Stream: true, Resumed: r.TLS.DidResume,
		HangUp: func() { r.Context().Value(connKey{}).(net.Conn).Close() },
		Send: func(packet []byte) {
			select {
			case replies <- packet:
			default:
			}
		},
	})
	select {
	case reply := <-replies:
		w.Header().Set("Content-Type", "application/dns-message")
		_, _ = w.Write(reply)
	case <-r.Context().Done():
	}
}

// StartQUIC serves DNS over QUIC on 127.0.0.1.
func StartQUIC(tb testing.TB, cert Certificate, script func(Query)) *Server {
	tb.Helper()
	listener, err := quic.ListenAddr("127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{cert.pair}, NextProtos: []string{"doq"}}, nil)
	testenv.Check(tb, err)
	tb.Cleanup(func() { listener.Close() })
	s := &Server{Addr: netip.MustParseAddrPort(listener.Addr().String()), script: script}
	go func() {
		for {
			conn, err := listener.Accept(context.Background())
			if err != nil {
				return
			}
			s.locked(func() { s.conns++ })
			go s.serveQUIC(conn)
		}
	}()
	return s
}

func (s *Server) serveQUIC(conn *quic.Conn) {
	for {
		stream, err := conn.AcceptStream(context.Background())
		if err != nil {
			return
		}
		framed, _ := io.ReadAll(stream)
		var first sync.Once
		s.handle(framed[min(2, len(framed)):], Query{
			From: netip.MustParseAddrPort(conn.RemoteAddr().String()), Stream: true, Resumed: conn.ConnectionState().TLS.DidResume,
			HangUp: func() { _ = conn.CloseWithError(0, "") },
			Send: func(packet []byte) {
				first.Do(func() {
					_, _ = stream.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(packet))), packet...))
					stream.Close()
				})
			},
		})
	}
}
