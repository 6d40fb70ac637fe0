package fleet

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strconv"
	"sync/atomic"
)

// A checkedConn finds the ends of RESP messages before valkey-go parses them, and
// fails rather than pass on one with an absurd length or depth, or one that no
// command has asked for. The library panics at those on a goroutine of its own,
// where nothing can recover: with v1.0.80 the reply "%-1\r\n" ends the daemon.
// Once TestBadReplyEndsOnlyTheConnection passes without this file, it can go.
type checkedConn struct {
	net.Conn
	commands, replies framer
	unanswered        atomic.Int64
}

var errBadReply = errors.New("the server's reply is malformed, too large or unasked for")

func dialChecked(ctx context.Context, addr string, dialer *net.Dialer, config *tls.Config) (net.Conn, error) {
	dial := dialer.DialContext
	if config != nil {
		dial = (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext
	}
	conn, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return &checkedConn{Conn: conn}, nil
}

func (c *checkedConn) Write(p []byte) (int, error) {
	c.unanswered.Add(c.commands.count(p))
	return c.Conn.Write(p)
}

func (c *checkedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.unanswered.Add(-c.replies.count(p[:n])) < 0 || c.replies.broken {
		c.replies.broken = true
		return 0, errBadReply
	}
	return n, err
}

// Far above what our commands and their replies need.
const (
	maxLineLen  = 4096
	maxBlobLen  = 1 << 20
	maxElements = 1 << 16
	maxNesting  = 8
)

// A framer finds the ends of the messages in a stream of RESP.
type framer struct {
	line     []byte // as much of the present one as has come
	blobLeft int
	elements []int // how many are yet to come, of each aggregate that is open
	ended    int64
	broken   bool
}

// count takes the next bytes, and returns how many messages end in them.
func (f *framer) count(p []byte) int64 {
	for f.ended = 0; len(p) > 0 && !f.broken; {
		if n := min(f.blobLeft, len(p)); n > 0 {
			if p, f.blobLeft = p[n:], f.blobLeft-n; f.blobLeft == 0 {
				f.endValue()
			}
			continue
		}
		f.line, p = append(f.line, p[0]), p[1:]
		if f.line[len(f.line)-1] == '\n' {
			f.broken, f.line = !f.takeLine(), f.line[:0]
		} else {
			f.broken = len(f.line) >= longestLine(f.line[0])
		}
	}
	return f.ended
}

// longestLine is exact for the kinds whose end the client does not look for,
// and 0 for those that are no answer to our commands.
func longestLine(kind byte) int {
	switch kind {
	case '_':
		return len("_\r\n")
	case '#':
		return len("#t\r\n")
	case '+', '-', ':', ',', '(', '$', '!', '=', '*', '~', '%':
		return maxLineLen
	}
	return 0
}

func (f *framer) takeLine() (ok bool) {
	text, ok := bytes.CutSuffix(f.line[1:], []byte("\r\n"))
	size, err := strconv.Atoi(string(text))
	switch kind := f.line[0]; {
	case !ok || kind == '#' && len(text) != 1:
		return false
	case size == -1 && (kind == '$' || kind == '*'): // null, in RESP2
		f.endValue()
	case kind == '$' || kind == '!' || kind == '=':
		f.blobLeft = size + len("\r\n")
		return err == nil && size >= 0 && size <= maxBlobLen
	case kind == '*' || kind == '~' || kind == '%':
		if err != nil || size < 0 || size > maxElements || len(f.elements) == maxNesting {
			return false
		} else if kind == '%' {
			size *= 2
		}
		f.elements = append(f.elements, size+1) // this line counts as one
		f.endValue()
	default:
		f.endValue()
	}
	return true
}

func (f *framer) endValue() {
	for last := len(f.elements) - 1; last >= 0; last-- {
		if f.elements[last]--; f.elements[last] > 0 {
			return
		}
		f.elements = f.elements[:last]
	}
	f.ended++
}
