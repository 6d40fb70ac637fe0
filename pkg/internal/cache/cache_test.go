package cache

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

const storedAt wire.Time = 1_800_000_000

var name = wire.MustName

func address(owner string, last byte) wire.AnswerStep {
	set := wire.NewRRset(name(owner), wire.TypeA, 60, []byte{192, 0, 2, last})
	return wire.AnswerStep{Answer: []wire.RRset{set}, Authority: []wire.RRset{}, StoredAt: storedAt, Expires: storedAt + 60}
}

func alias(owner, target string) wire.AnswerStep {
	set := wire.NewRRset(name(owner), wire.TypeCNAME, 60, []byte(name(target)))
	return wire.AnswerStep{Answer: []wire.RRset{set}, StoredAt: storedAt, Expires: storedAt + 60}
}

func keyOf(owner string) wire.Key { return wire.NewKey(name(owner), wire.TypeA, 0) }

func putAnswer(c *Cache, owner string, chain ...wire.AnswerStep) wire.Answer {
	answer := wire.Pack(name(owner), chain, wire.PackOptions{Now: storedAt})
	c.PutAnswer(c.Epoch(), keyOf(owner), &answer)
	return answer
}

func queryFor(owner string) *wire.Query {
	var q wire.Query
	q.Parse(wire.AppendQuery(nil, 7, wire.RD, wire.NewQuestion(name(owner), wire.TypeA), 0))
	return &q
}

func ask(c *Cache, owner string, now wire.Time) ([]byte, Hit) {
	return c.AppendReply(nil, keyOf(owner), queryFor(owner), now, 512, 1232)
}

func has(c *Cache, owner string) bool {
	_, hit := ask(c, owner, storedAt)
	return hit != Miss
}

type fakeKernelCache struct {
	sync.Mutex
	answers map[string]*wire.Answer
}

func (m *fakeKernelCache) OfferNew(key wire.Key, a *wire.Answer) { m.Offer(key, a) }

func (m *fakeKernelCache) Offer(key wire.Key, a *wire.Answer) {
	m.Lock()
	defer m.Unlock()
	m.answers[string(key)] = &wire.Answer{Answers: a.Answers, Records: bytes.Clone(a.Records)}
}

func (m *fakeKernelCache) Delete(key wire.Key) {
	m.Lock()
	defer m.Unlock()
	delete(m.answers, string(key))
}

func (m *fakeKernelCache) Remove(match func(wire.Key, *wire.Answer) bool) {
	m.Lock()
	defer m.Unlock()
	maps.DeleteFunc(m.answers, func(key string, a *wire.Answer) bool { return match(wire.Key(key), a) })
}

func withKernel(size int) (*Cache, *fakeKernelCache) {
	c, kernel := New(size), &fakeKernelCache{answers: map[string]*wire.Answer{}}
	c.SetKernelCache(kernel)
	return c, kernel
}

func TestHitEqualsThePackedAnswerUntilItExpires(t *testing.T) {
	c := New(1 << 20)
	answer := putAnswer(c, "www.test", address("www.test", 1))
	for _, age := range []wire.Time{0, 1, 59} {
		want := answer.AppendReply(nil, queryFor("www.test"), storedAt+age, 512, 1232)
		if got, hit := ask(c, "www.test", storedAt+age); hit != Fresh || !bytes.Equal(got, want) {
			t.Errorf("at %d s: got %x (%d), want %x", age, got, hit, want)
		}
	}
	if _, hit := ask(c, "www.test", storedAt+60); hit != Miss {
		t.Error("an expired answer was served")
	}
}

func TestOneHitIsToldToPrefetch(t *testing.T) {
	c := New(1 << 20)
	answer := wire.Pack(name("a.test"), []wire.AnswerStep{address("a.test", 1)}, wire.PackOptions{Now: storedAt})
	answer.Refresh = storedAt + 54
	c.PutAnswer(c.Epoch(), keyOf("a.test"), &answer)
	var got []Hit
	for _, age := range []wire.Time{53, 54, 55} {
		_, hit := ask(c, "a.test", storedAt+age)
		got = append(got, hit)
	}
	if want := []Hit{Fresh, RefreshDue, Fresh}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestStepsComeBackWhole(t *testing.T) {
	c := New(1 << 20)
	want := address("a.test", 1)
	want.Status, want.Cause = wire.Insecure, wire.Errorf(wire.EDEOther, "why")
	want.Answer[0].Sigs = [][]byte{[]byte("one"), []byte("two")}
	want.Authority = []wire.RRset{{Name: name("test"), Type: wire.TypeNSEC, Class: wire.ClassIN, TTL: 5, Data: [][]byte{{0}}, Sigs: [][]byte{}}}
	c.PutStep(c.Epoch(), Data, name("a.test"), wire.TypeA, &want, Authoritative)
	if got, ok := c.Step(Data, name("a.test"), wire.TypeA); !ok || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if _, ok := c.Step(Hint, name("a.test"), wire.TypeA); ok {
		t.Error("the kinds are not kept apart")
	}
}

func TestLiveDataYieldsOnlyToEqualOrHigherRank(t *testing.T) {
	for _, tc := range []struct {
		first, second Rank
		after         wire.Time
		want          byte
	}{
		{Authoritative, Unconfirmed, 59, 1},
		{Authoritative, Unconfirmed, 60, 2},
		{Authoritative, Authoritative, 0, 2},
		{Unconfirmed, Authoritative, 0, 2},
	} {
		c, first, second := New(1<<20), address("a.test", 1), address("a.test", 2)
		second.StoredAt, second.Expires = storedAt+tc.after, storedAt+tc.after+60
		c.PutStep(c.Epoch(), Data, name("a.test"), wire.TypeA, &first, tc.first)
		c.PutStep(c.Epoch(), Data, name("a.test"), wire.TypeA, &second, tc.second)
		if got, _ := c.Step(Data, name("a.test"), wire.TypeA); got.Answer[0].Data[0][3] != tc.want {
			t.Errorf("%+v: got %v", tc, got.Answer[0].Addrs())
		}
	}
}

func TestStepOfAPopularAnswerSurvivesAScan(t *testing.T) {
	c, step := New(1<<20), address("a.test", 1)
	c.PutStep(c.Epoch(), Data, name("a.test"), wire.TypeA, &step, Authoritative)
	putAnswer(c, "a.test", step)
	for i := range 30_000 {
		owner := fmt.Sprintf("once%d.test", i)
		putAnswer(c, owner, address(owner, 1))
		has(c, "a.test")
	}
	if len(c.StepsOf(name("a.test"))) != 1 {
		t.Error("it was evicted")
	}
}

func TestSizeIsBoundAndValuesStayRightUnderChurn(t *testing.T) {
	const size = 256 << 10
	c, rng, latest := New(size), rand.New(rand.NewPCG(1, 2)), map[wire.Name]string{}
	found := 0
	for i := range 30_000 {
		owner := name(fmt.Sprintf("n%d.test", rng.IntN(3000)))
		if step, ok := c.Step(Data, owner, wire.TypeTXT); ok {
			if found++; string(step.Answer[0].Data[0]) != latest[owner] {
				t.Fatalf("step %d: %s has an old or foreign value", i, owner)
			}
		}
		latest[owner] = fmt.Sprint(i) + strings.Repeat("x", rng.IntN(1<<rng.IntN(15)))
		step := wire.AnswerStep{Answer: []wire.RRset{wire.NewRRset(owner, wire.TypeTXT, 1, []byte(latest[owner]))}}
		c.PutStep(c.Epoch(), Data, owner, wire.TypeTXT, &step, Authoritative)
		if used := c.Usage().Bytes; used > size {
			t.Fatalf("step %d: %d bytes in use", i, used)
		}
	}
	if c.Resize(size / 4); c.Usage().Bytes > size/4 || found == 0 {
		t.Errorf("after shrinking: %+v; %d look-ups found something", c.Usage(), found)
	}
}

func TestPopularNamesSurviveAScan(t *testing.T) {
	// The popular names are a fourth of what fits, and far more than the small queue holds.
	const popular, rounds = 2000, 10
	for what, fillers := range map[string]int{"from the start": 0, "that come to a full cache": 20_000} {
		c, hits, oneOff := New(1<<20), 0, 0
		scan := func(names int) {
			for range names {
				oneOff++
				owner := fmt.Sprintf("once%d.test", oneOff)
				putAnswer(c, owner, address(owner, 1))
			}
		}
		scan(fillers)
		for round := range rounds {
			for i := range popular {
				owner := fmt.Sprintf("popular%d.test", i)
				if !has(c, owner) {
					putAnswer(c, owner, address(owner, 1))
				} else if round == rounds-1 {
					hits++
				}
				scan(10)
			}
		}
		if hits < popular*95/100 {
			t.Errorf("of %d popular names %s, %d hit", popular, what, hits)
		}
	}
}

func TestEntriesRestoreStepsAndNameTheAnswers(t *testing.T) {
	old, step := New(1<<20), address("a.test", 1)
	old.PutStep(old.Epoch(), Data, name("a.test"), wire.TypeA, &step, Authoritative)
	old.PutStep(old.Epoch(), Failure, name("b.test"), wire.TypeA, &wire.AnswerStep{}, Authoritative)
	putAnswer(old, "a.test", step)
	var entries [][]byte
	for _, encoded := range old.Entries {
		entries = append(entries, bytes.Clone(encoded))
	}
	if len(entries) != 2 {
		t.Fatalf("got %d entries, want the step and the answer's key", len(entries))
	}

	c := New(1 << 20)
	for why, times := range map[string][2]wire.Time{"too old": {storedAt + 60, storedAt + 99}, "from the future": {0, storedAt - 1}} {
		if got, err := c.Restore(c.Epoch(), entries[0], times[0], times[1]); got.Stored || err != nil {
			t.Errorf("%s: got %+v, %v", why, got, err)
		}
	}
	for cut := range entries[0] {
		if got, err := c.Restore(c.Epoch(), entries[0][:cut], 0, storedAt); err == nil {
			t.Errorf("cut to %d bytes: got %+v", cut, got)
		}
	}
	if got, err := c.Restore(c.Epoch(), entries[0], 0, storedAt); !got.Stored || err != nil || len(c.StepsOf(name("a.test"))) != 1 {
		t.Errorf("step: got %+v, %v", got, err)
	}
	if got, err := c.Restore(c.Epoch(), entries[1], 0, storedAt); !bytes.Equal(got.AnswerKey, keyOf("a.test")) || err != nil {
		t.Errorf("answer: got %+v, %v", got, err)
	}
}

// Files hold entries like this one, so every later release must read it.
func TestEntryOfFormatVersion1(t *testing.T) {
	encoded := "\x01a\x04test\x00\x00\x01\x10" + "\x00\xd2\x49\x6b\x00\x00\x00\x00\x3c\x00\x00\x00\x01\x00\x02" +
		"\x00\x01\x00" + "\x00\x01\x3c\x01\x00\x04\xc0\x00\x02\x01"
	c, want := New(1<<20), address("a.test", 1)
	want.Status, want.Answer[0].Sigs = wire.Secure, [][]byte{}
	_, err := c.Restore(c.Epoch(), []byte(encoded), 0, storedAt)
	testenv.Check(t, err)
	if got := c.StepsOf(name("a.test")); !reflect.DeepEqual(got, []StoredStep{{wire.AllViews, Data, wire.TypeA, Authoritative, want}}) {
		t.Errorf("got %+v", got)
	}
}

func TestEntriesThatWeNeverWriteAreRefused(t *testing.T) {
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
