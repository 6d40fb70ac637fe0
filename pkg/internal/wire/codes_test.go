package wire

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestEveryTypeIsReadAsItIsPrinted(t *testing.T) {
	for code := range 1 << 16 {
		if got, err := ParseType(strings.ToLower(Type(code).String())); got != Type(code) || err != nil {
			t.Errorf("type %d is printed as %s and read as %d: %v", code, Type(code), got, err)
		}
	}
	for _, text := range []string{"", "1", "TYPE", "TYPE65536", "TYPE-1", "AAA"} {
		if typ, err := ParseType(text); err == nil {
			t.Errorf("%q is read as %s", text, typ)
		}
	}
}

func TestCodesInText(t *testing.T) {
	equal(t, "text", fmt.Sprint(NXDomain, BadVers, Rcode(99), EDEBogus, EDE(999), Secure, NewQuestion(MustName("A.b"), TypeMX)),
		"NXDOMAIN BADVERS RCODE99 DNSSEC Bogus code 999 secure a.b. MX")
}

func TestAsErrorKeepsCodeAndContext(t *testing.T) {
	equal(t, "wrapped", *AsError(fmt.Errorf("zone: %w", Errorf(EDEBogus, "key %d", 7))), Error{EDEBogus, "zone: key 7"})
	equal(t, "plain", *AsError(errors.New("oops")), Error{EDEOther, "oops"})
}

func TestLongCauseStillFitsTheSmallestReply(t *testing.T) {
	var q Query
	q.Parse(AppendQuery(nil, 1, RD, NewQuestion(MustName(nameOfLen(MaxNameLen)), TypeA), MinUDPSize))
	text := "x" + strings.Repeat("é", 500) + ": why"
	failure := Failure(ServFail, &Error{EDEBogus, text})
	cause := must(ParseReply(failure.AppendReply(nil, &q, 0, MinUDPSize, 1232))).Cause
	if cause == nil || *cause != *failure.Cause() || len(cause.Text) < 200 || !utf8.ValidString(cause.Text) {
		t.Fatalf("the cause is %v", cause)
	}
	if !strings.HasPrefix(cause.Text, "xé") || !strings.HasSuffix(cause.Text, "é: why") {
		t.Errorf("the cause has lost an end: %v", cause)
	}
}
