package cache

import (
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestRecordsThatWeNeverWriteAreRefused(t *testing.T) {
	const capitals wire.Name = "\x01A\x04test\x00"
	withSet := func(owner wire.Name, typ wire.Type) []byte {
		step := address("a.test", 1)
		step.Answer[0].Name, step.Answer[0].Type = owner, typ
		return DataEntry(name("a.test"), wire.TypeA, &step, Authoritative)
	}
	for what, encoded := range map[string][]byte{
		"capitals in a step's key":    DataEntry(capitals, wire.TypeA, new(address("a.test", 1)), Authoritative),
		"capitals in an answer's key": wire.NewKey(capitals, wire.TypeA, 0),
		"capitals in an owner":        withSet(capitals, wire.TypeA),
		"an OPT record":               withSet(name("a.test"), wire.TypeOPT),
	} {
		c := New(1 << 20)
		if got, err := c.Restore(c.Epoch(), encoded, 0, storedAt); err == nil {
			t.Errorf("%s: got %+v", what, got)
		}
	}
}
