package wire

import "encoding/binary"

// Codes of EDNS options.
const (
	OptionSubnet    = 8  // RFC 7871
	OptionKeepalive = 11 // RFC 7828
	OptionPadding   = 12 // RFC 7830
)

// The sizes to whose multiples messages are padded (RFC 8467 §4.1).
const (
	QueryBlock = 128
	ReplyBlock = 468
)

const optionHeaderLen = 4

func appendOPT(dst []byte, size uint16, ttl uint32, options []byte) []byte {
	dst = append(dst, 0, 0, byte(TypeOPT))
	dst = binary.BigEndian.AppendUint16(dst, size)
	dst = binary.BigEndian.AppendUint32(dst, ttl)
	dst = binary.BigEndian.AppendUint16(dst, uint16(len(options)))
	return append(dst, options...)
}

// findOption returns the body of the first option with a code and at least minLen
// bytes, or nil, and how many bytes at the end are no whole option.
func findOption(options []byte, code uint16, minLen int) (body []byte, stray int) {
	for len(options) >= optionHeaderLen {
		end := optionHeaderLen + int(be16(options[2:]))
		if end > len(options) {
			break
		}
		if body == nil && be16(options) == code && end >= optionHeaderLen+minLen {
			body = options[optionHeaderLen:end]
		}
		options = options[end:]
	}
	return body, len(options)
}

func (m rawMessage) opt() rawRecord {
	for r := range m.records {
		if r.typ() == TypeOPT {
			return r
		}
	}
	return nil
}

// HasOption reports whether a message carries an EDNS option.
func HasOption(msg []byte, code uint16) bool {
	opt := rawMessage(msg).opt()
	if opt == nil {
		return false
	}
	body, _ := findOption(opt.data(), code, 0)
	return body != nil
}

// Pad extends a message in place to a multiple of block, if it ends in its OPT record, as ours do.
func Pad(msg []byte, block int) []byte {
	opt, least := rawMessage(msg).opt(), len(msg)+optionHeaderLen
	if opt == nil || &opt[len(opt)-1] != &msg[len(msg)-1] || least > MaxMessageLen {
		return msg
	}
	fill := min((least+block-1)/block*block, MaxMessageLen) - least
	binary.BigEndian.PutUint16(opt[recordFixedLen-2:], uint16(len(opt.data())+optionHeaderLen+fill))
	msg = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(msg, OptionPadding), uint16(fill))
	return append(msg, make([]byte, fill)...)
}
