package fleet

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const storedAt wire.Time = 1_800_000_000

// FuzzEntry follows an entry into the cache. The journal and dumps hold the same entries.
func FuzzEntry(f *testing.F) {
	owner := wire.MustName("www.z")
	for _, text := range []string{
		"www A 192.0.2.1\nwww A 192.0.2.2\nwww RRSIG A 13 2 300 20300101000000 20200101000000 7 z. QUJD",
		"www CNAME a.y.", "@ DNAME y.\nwww CNAME www.y.", "www MX 1 mail", "@ SOA ns hostmaster 1 2 3 4 5\nwww NSEC x TXT",
	} {
		sets, err := wire.FromRRs(zone.Parse("z.", text)...)
		testenv.Check(f, err)
		for _, step := range []wire.AnswerStep{
			{Answer: sets, Status: wire.Secure},
			{Authority: sets, Rcode: wire.NXDomain, Cause: wire.Errorf(wire.EDEOther, "why")},
		} {
			step.StoredAt, step.Expires = storedAt, storedAt+60
			f.Add(cache.DataEntry(owner, sets[0].Type, &step, cache.Authoritative))
		}
	}
	f.Add([]byte(wire.NewKey(owner, wire.TypeA, wire.KeyDO)))
	f.Fuzz(func(t *testing.T, entry []byte) {
		if seen, inner, ok := decode(entry); ok && !bytes.Equal(encode(seen, inner), entry) {
			t.Error("a value was accepted that no node writes")
		}
		if seen, inner, ok := decode(encode(streamID{1, 2}, entry)); !ok || seen != (streamID{1, 2}) || !bytes.Equal(inner, entry) {
			t.Error("the entry does not come back out of its value")
		}
		c := cache.New(1 << 20)
		got, _ := c.Restore(c.Epoch(), entry, 0, storedAt)
		name, _, _ := wire.CutName(entry)
		if got.AnswerKey != nil && got.AnswerKey.Name() != name {
			t.Errorf("the key %q is not that of %s", got.AnswerKey, name)
		}
		if !got.Stored {
			return
		}
		found := c.StepsOf(name)
		if len(found) != 1 {
			t.Fatalf("one step was stored, and %d are found under %s", len(found), name)
		}
		checkRestored(t, name, found[0])
	})
}

// checkRestored holds that a step can be stored again, and makes a sound reply.
func checkRestored(t *testing.T, name wire.Name, stored cache.StoredStep) {
	t.Helper()
	c := cache.New(1 << 20)
	c.PutStep(c.Epoch(), stored.Kind, name, stored.Type, &stored.AnswerStep, stored.Rank)
	if again := c.StepsOf(name); !reflect.DeepEqual(again, []cache.StoredStep{stored}) {
		t.Errorf("stored again, it is\n%+v, not\n%+v", again, stored)
	}
	answer := wire.Pack(name, []wire.AnswerStep{stored.AnswerStep}, wire.PackOptions{Now: storedAt, DO: true})
	reply, err := answer.Message(wire.NewKey(name, stored.Type, wire.KeyDO), storedAt)
	if err != nil || len(reply.Malformed) > 0 || reply.Rcode != answer.Rcode {
		t.Fatalf("it makes a broken reply: %+v, %v", reply, err)
	}
	for _, set := range reply.Answer {
		if wire.Find(stored.Answer, set.Name, set.Type) == nil && len(set.Data) > 0 {
			t.Errorf("the reply has %s %s, which the step lacks", set.Name, set.Type)
		}
	}
}
