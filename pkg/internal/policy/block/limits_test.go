package block

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

func TestAZoneHasRoomForSoMuchData(t *testing.T) {
	for _, last := range []string{"b.example A 192.0.2.1", "32.1.2.0.192.rpz-ip CNAME ."} {
		p := newZoneParser(&rules{})
		p.dataCount = maxData - 1
		for i, line := range []string{"a.example A 192.0.2.1", "plain.example CNAME ."} {
			if err := p.line(uint32(i+1), []byte(line)); err != nil {
				t.Fatal(err)
			}
		}
		if err := p.line(3, []byte(last)); !errors.Is(err, errTooMuchData) {
			t.Errorf("%s: got %v", last, err)
		}
	}
}

func TestATriggerHasRoomForSoManyRecords(t *testing.T) {
	var text strings.Builder
	for i := range maxPerOwner + 1 {
		fmt.Fprintln(&text, "a.example TXT", i)
	}
	read, err := readRules(strings.NewReader(text.String()), true)
	if err != nil || read.rejected != 1 || read.problems[0].Line != maxPerOwner+1 {
		t.Errorf("got %+v, %v", read.problems, err)
	}
}
