package wire

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"unicode/utf8"

	"github.com/miekg/dns"
	"golang.org/x/net/idna"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

var (
	// international maps as browsers do (UTS #46), so "ß" is not "ss".
	international = idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false))
	wideDots      = strings.NewReplacer("。", ".", "．", ".", "｡", ".")
)

// IsASCII reports whether ToASCII has nothing to do for text, or any part of it.
func IsASCII[T string | []byte](text T) bool {
	for i := range len(text) {
		if text[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// ToASCII gives each label that is not ASCII its xn-- form. The other labels,
// with their wildcards, underscores and escapes, stay as they are.
func ToASCII(name string) (string, error) {
	if IsASCII(name) {
		return name, nil
	}
	if len(name) > MaxNameText {
		return "", errNameLength(name)
	}
	var labels []string
	for rest, more := wideDots.Replace(name), true; more; {
		var label string
		label, rest, more = cutLabel(rest)
		label, err := labelToASCII(label)
		if err != nil {
			return "", fmt.Errorf("%q is not a domain name: %w", name, err)
		}
		labels = append(labels, label)
	}
	return strings.Join(labels, "."), nil
}

// cutLabel cuts at the first dot that is not escaped.
func cutLabel(text string) (label, rest string, found bool) {
	for at := 0; at < len(text); at++ {
		switch text[at] {
		case '\\':
			at++
		case '.':
			return text[:at], text[at+1:], true
		}
	}
	return text, "", false
}

func labelToASCII(label string) (string, error) {
	switch {
	case IsASCII(label):
		return label, nil
	case strings.ContainsRune(label, utf8.RuneError):
		return "", textfile.ErrNotUTF8
	}
	ascii, err := international.ToASCII(label)
	// The mapping turns some characters into spaces, dots or nothing.
	if err != nil || ascii == "" || strings.Trim(ascii, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" || strings.ContainsFunc(label, isPasted) {
		return "", errors.New("it has a character that an international name can't have")
	}
	return ascii, nil
}

// isPasted knows the dashes and quotes that word processors put in place of
// those typed. UTS #46 lets them pass, but no registry does.
func isPasted(r rune) bool { return '\u2010' <= r && r <= '\u201f' }

// NamesToASCII applies ToASCII to the owner of rr and to the names in its data.
func NamesToASCII(rr dns.RR) error { return fieldsToASCII(reflect.ValueOf(rr).Elem()) }

// fieldsToASCII finds names by the tags that the library's packers are made from.
func fieldsToASCII(record reflect.Value) (err error) {
	for field, value := range record.Fields() {
		tag := field.Tag.Get("dns")
		switch {
		case value.Kind() == reflect.Struct: // the header, or the type that this one copies
			err = fieldsToASCII(value)
		case !strings.HasSuffix(tag, "domain-name") && !strings.HasSuffix(tag, "host"):
		case value.Kind() == reflect.Slice:
			for i := 0; i < value.Len() && err == nil; i++ {
				err = setASCII(value.Index(i), 0)
			}
		case field.Name == "Mbox": // its first label is what stands before the "@"
			user, _, _ := cutLabel(value.String())
			err = setASCII(value, len(user))
		default:
			err = setASCII(value, 0)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func setASCII(name reflect.Value, from int) error {
	ascii, err := ToASCII(name.String()[from:])
	if err == nil {
		name.SetString(name.String()[:from] + ascii)
	}
	return err
}
