package querylog

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"

	dnstap "github.com/dnstap/golang-dnstap"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func decoderOf(t *testing.T, from io.Reader, socket bool) *dnstap.Decoder {
	reader, err := dnstap.NewReader(from, &dnstap.ReaderOptions{Bidirectional: socket})
	testenv.Check(t, err)
	return dnstap.NewDecoder(reader, 1<<17)
}

func readTapFile(t *testing.T, path string) (messages []*dnstap.Message) {
	data, err := os.ReadFile(path)
	testenv.Check(t, err)
	for decoder := decoderOf(t, bytes.NewReader(data), false); ; {
		var frame dnstap.Dnstap
		if err = decoder.Decode(&frame); errors.Is(err, io.EOF) {
			return messages
		}
		testenv.Check(t, err)
		messages = append(messages, frame.Message)
	}
}

func TestDnstapFile(t *testing.T) {
	settings := Settings{Dnstap: t.TempDir() + "/tap"}
	h, e := newHub(t, settings), event(Upstream, wire.RouteForward, address)
	e.Client = wire.Client{Addr: netip.MustParseAddrPort("[2001:db8::1]:4000"), Transport: wire.TLS}
	h.Publish(e)
	testenv.Check(t, h.Configure(settings)) // a reload goes on with the stream
	h.Publish(&Event{Client: e.Client, Reply: e.Reply, Source: Kernel})
	h.Close()
	newHub(t, settings).Close() // and a restart sets it aside

	messages := readTapFile(t, settings.Dnstap+".1")
	if len(messages) != 3 || len(readTapFile(t, settings.Dnstap)) != 0 {
		t.Fatalf("the messages are %v", messages)
	}
	query, response := messages[0], messages[1]
	if query.GetType() != dnstap.Message_CLIENT_QUERY || !bytes.Equal(query.QueryMessage, e.Query) {
		t.Errorf("the query is %v", query)
	}
	asked := time.Unix(int64(response.GetQueryTimeSec()), int64(response.GetQueryTimeNsec()))
	answered := time.Unix(int64(response.GetResponseTimeSec()), int64(response.GetResponseTimeNsec()))
	if response.GetType() != dnstap.Message_CLIENT_RESPONSE || !bytes.Equal(response.ResponseMessage, e.Reply) ||
		response.GetSocketFamily() != dnstap.SocketFamily_INET6 || response.GetSocketProtocol() != dnstap.SocketProtocol_DOT ||
		net.IP(response.QueryAddress).String() != "2001:db8::1" || response.GetQueryPort() != 4000 || answered.Sub(asked) != e.Elapsed {
		t.Errorf("the response is %v", response)
	}
}

func TestDnstapReconnects(t *testing.T) {
	for network, prefix := range map[string]string{"unix": "unix:", "tcp": "tcp://"} {
		t.Run(network, func(t *testing.T) {
			t.Parallel()
			collector, err := net.Listen(network, map[string]string{"unix": t.TempDir() + "/s", "tcp": "127.0.0.1:0"}[network])
			testenv.Check(t, err)
			defer collector.Close()
			h, e := newHub(t, Settings{Dnstap: prefix + collector.Addr().String()}), event(Cache, wire.RouteForward, address)
			go func() {
				for ; t.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
					h.Publish(e)
				}
			}()
			for range 2 {
				conn, err := collector.Accept()
				testenv.Check(t, err)
				var frame dnstap.Dnstap
				testenv.Check(t, decoderOf(t, conn, true).Decode(&frame))
				if !bytes.Equal(frame.Message.QueryMessage, e.Query) {
					t.Errorf("the collector got %v", &frame)
				}
				conn.Close()
			}
			if h.Dropped().Dnstap == 0 {
				t.Error("nothing counts as dropped while the collector was away")
			}
		})
	}
}
