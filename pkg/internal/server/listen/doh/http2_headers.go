package doh

import (
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2/hpack"
)

// A headerBlock gathers what matters of a request's fields as they are
// decoded, and checks them by RFC 9113 §8.2 and §8.3.
type headerBlock struct {
	Request
	id         uint32
	endsStream bool
	length     int // from content-length, or -1

	wireSize, size int
	pseudo         pseudoFields
	regular        bool // a field without a colon was seen
	malformed      bool
}

type pseudoFields uint8

const (
	hasMethod pseudoFields = 1 << iota
	hasScheme
	hasPath
	hasAuthority
)

func (b *headerBlock) add(field hpack.HeaderField) {
	if b.size > MaxHeaderBytes {
		return // a few bytes can repeat a long field over and over
	}
	b.size += int(field.Size())
	valid := httpguts.ValidHeaderFieldValue(field.Value)
	if field.IsPseudo() {
		valid = b.addPseudo(field) && valid
	} else {
		valid = b.addRegular(field) && valid
	}
	b.malformed = b.malformed || !valid
}

func (b *headerBlock) addPseudo(field hpack.HeaderField) (valid bool) {
	var which pseudoFields
	switch field.Name {
	case ":method":
		which, b.Method = hasMethod, field.Value
	case ":scheme":
		which = hasScheme
	case ":path":
		which, b.Target = hasPath, field.Value
	case ":authority":
		which = hasAuthority
	}
	valid = which != 0 && b.pseudo&which == 0 && !b.regular
	b.pseudo |= which
	return valid
}

func (b *headerBlock) addRegular(field hpack.HeaderField) (valid bool) {
	b.regular = true
	switch field.Name {
	case "content-type":
		b.ContentType = field.Value
		return true
	case "x-forwarded-for":
		if b.ForwardedFor != "" {
			b.ForwardedFor += ","
		}
		b.ForwardedFor += field.Value
		return true
	case "content-length":
		length, err := strconv.ParseUint(field.Value, 10, 31)
		valid = err == nil && (b.length < 0 || b.length == int(length))
		b.length = int(length)
		return valid
	case "te":
		return field.Value == "trailers"
	case "connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade":
		return false
	}
	return httpguts.ValidHeaderFieldName(field.Name) && field.Name == strings.ToLower(field.Name)
}

func (b *headerBlock) isRequest() bool {
	return !b.malformed && b.Method != "" && b.Target != "" && b.pseudo&hasScheme != 0
}

func (b *headerBlock) areTrailers() bool { return !b.malformed && b.pseudo == 0 && b.endsStream }
