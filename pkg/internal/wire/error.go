package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

// EDE is the code of an Extended DNS Error (RFC 8914).
type EDE uint16

// The codes that we send.
const (
	EDEOther                EDE = 0
	EDEUnsupportedAlgorithm EDE = 1
	EDEUnsupportedDigest    EDE = 2
	EDEStaleAnswer          EDE = 3
	EDEBogus                EDE = 6
	EDESignatureExpired     EDE = 7
	EDESignatureNotYetValid EDE = 8
	EDEDNSKEYMissing        EDE = 9
	EDERRSIGsMissing        EDE = 10
	EDENoZoneKeyBit         EDE = 11
	EDENSECMissing          EDE = 12
	EDEBlocked              EDE = 15
	EDEProhibited           EDE = 18
	EDEStaleNXDomain        EDE = 19
	EDENotAuthoritative     EDE = 20
	EDENotSupported         EDE = 21
	EDENoReachableAuthority EDE = 22
	EDENetworkError         EDE = 23
	EDENSEC3Iterations      EDE = 27
	EDESynthesized          EDE = 29
	EDEInvalidQueryType     EDE = 30
)

func (c EDE) String() string {
	if name, ok := dns.ExtendedErrorCodeToString[uint16(c)]; ok {
		return name
	}
	return fmt.Sprintf("code %d", uint16(c))
}

// IsStale reports whether the code marks data that has expired.
func (c EDE) IsStale() bool { return c == EDEStaleAnswer || c == EDEStaleNXDomain }

// An Error is a cause that is fit to show to a client, as an Extended DNS Error.
type Error struct {
	Code EDE
	Text string
}

// Errorf formats an Error.
func Errorf(code EDE, format string, args ...any) *Error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Text }

// AsError gives err the code of the first Error that it wraps, else EDEOther.
func AsError(err error) *Error {
	if cause, ok := errors.AsType[*Error](err); ok {
		return &Error{cause.Code, err.Error()}
	}
	return &Error{EDEOther, err.Error()}
}

const (
	optionEDE = 15
	// With the longest question, a failure and its cause still fit in 512 bytes.
	maxErrorText = 220
)

// option encodes e for an OPT record. A nil Error gives nothing.
func (e *Error) option() []byte {
	if e == nil {
		return nil
	}
	text := strings.ToValidUTF8(shorten(e.Text), "")
	option := binary.BigEndian.AppendUint16(make([]byte, 0, 6+len(text)), optionEDE)
	option = binary.BigEndian.AppendUint16(option, uint16(2+len(text)))
	option = binary.BigEndian.AppendUint16(option, uint16(e.Code))
	return append(option, text...)
}

// shorten cuts the middle out of a long text: it starts with what failed, and ends with why.
func shorten(text string) string {
	const head, gap = maxErrorText / 3, " ... "
	if len(text) <= maxErrorText {
		return text
	}
	return text[:head] + gap + text[len(text)-(maxErrorText-head-len(gap)):]
}

func errorIn(options []byte) *Error {
	ede, stray := findOption(options, optionEDE, 2)
	if ede == nil || stray >= optionHeaderLen { // an option overruns the record
		return nil
	}
	return &Error{EDE(be16(ede)), string(ede[2:])}
}
