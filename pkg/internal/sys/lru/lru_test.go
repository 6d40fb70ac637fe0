package lru

import (
	"sync"
	"testing"
)

func TestEntryInUseOutlastsAFlood(t *testing.T) {
	const size = 64
	table := New[int, int](size)
	*table.FindOrAdd(-1) = 7
	for key := range 100 * size {
		if table.FindOrAdd(key); table.Find(-1) == nil {
			t.Fatalf("it is gone after %d others", key)
		}
	}
	held := 0
	for range table.All {
		held++
	}
	if held != size || *table.Find(-1) != 7 || table.Find(0) != nil {
		t.Errorf("%d are held", held)
	}
}

func TestPutReplaces(t *testing.T) {
	table := New[string, int](8)
	old := table.Put("a", func(v *int) { *v = 1 })
	if table.Put("a", func(v *int) { *v = 2 }); *old != 1 || *table.Find("a") != 2 {
		t.Errorf("got %d, then %d", *old, *table.Find("a"))
	}
}

func TestRacersGetTheSameValue(t *testing.T) {
	for key := range 200 {
		table := New[int, int](8)
		var got [4]*int
		var racers sync.WaitGroup
		for i := range got {
			racers.Go(func() { got[i] = table.FindOrAdd(key) })
		}
		if racers.Wait(); got != [4]*int{got[0], got[0], got[0], got[0]} {
			t.Fatalf("got %v", got)
		}
	}
}
