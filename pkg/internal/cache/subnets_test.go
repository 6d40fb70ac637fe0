package cache

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func TestStepsOfSubnetsAreBoundedAndKeptApart(t *testing.T) {
	c, q := New(1<<20), wire.NewQuestion(wire.MustName("busy.example."), wire.TypeA)
	subnet := func(n int) netip.Prefix { return netip.MustParsePrefix(fmt.Sprintf("11.%d.%d.0/24", n/256, n%256)) }
	put := func(epoch *Epoch, q wire.Question, n int) {
		c.PutSubnetStep(epoch, Data, q, Audience{Prefix: subnet(n)}, &wire.AnswerStep{Expires: 10})
	}
	has := func(c *Cache, q wire.Question, n int) bool {
		_, ok := c.SubnetStep(Data, q, subnet(n), 0)
		return ok
	}
	other := func(n int) wire.Question {
		return wire.NewQuestion(wire.MustName(fmt.Sprint("n", n, ".example.")), wire.TypeA)
	}
	for n := range 200 {
		put(c.Epoch(), other(n), 0)
	}
	for n := range 5000 {
		put(c.Epoch(), q, n)
	}
	for n := range 200 {
		if !has(c, other(n), 0) {
			t.Fatalf("one name has pushed out %s", other(n))
		}
	}
	if !has(c, q, 4999) || has(c, q, 0) || has(c.In(2), q, 4999) {
		t.Error("want the latest subnets, in their own view alone")
	}
	for n := range 20000 {
		put(c.Epoch(), other(n), 0)
	}
	if got := c.Usage().Bytes; got > 1<<20+shardCount*minSubnetBudget {
		t.Errorf("they take %d bytes", got)
	}
	before := c.Epoch()
	c.Apply(Flush(Everything), nil)
	if put(before, q, 1); c.Usage().Entries != 0 {
		t.Errorf("%d entries have outlived a flush", c.Usage().Entries)
	}
}
