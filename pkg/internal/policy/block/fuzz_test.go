package block

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// FuzzRead reads text as a list and as a response policy zone. Each rule is found
// by its names, and comes back when it is written in the format's plainest form.
func FuzzRead(f *testing.F) {
	f.Add(sampleZone)
	f.Add("[Adblock Plus 2.0]\n0.0.0.0 a.example B.example. localhost #x\n@@||bü.example^$important\n*.a\n||*.c.example^\n|d.example^|\ne.example##.ad\n! end")
	f.Fuzz(func(t *testing.T, text string) {
		for _, isZone := range []bool{false, true} {
			read, err := readRules(strings.NewReader(text), isZone)
			if err != nil {
				continue
			}
			for _, sets := range read.records {
				if i := slices.IndexFunc(sets, func(set wire.RRset) bool { set.Name = wire.Root; return !set.WellFormed() }); i >= 0 {
					t.Errorf("the data %+v is malformed", sets[i])
				}
			}
			plain := plainly(t, read, isZone)
			again, err := readRules(strings.NewReader("\n"+plain), isZone)
			if err != nil || again.rejected > 0 || plainly(t, again, isZone) != plain {
				t.Errorf("%q is read again as %+v, %v", plain, again, err)
			}
		}
	})
}

// plainly checks that the rules for names are found, and writes them down.
func plainly(t *testing.T, read *rules, isZone bool) string {
	t.Helper()
	lines := map[string]bool{}
	for _, slot := range read.names.slots {
		if slot == 0 {
			continue
		}
		raw, r := read.names.entry(slot - 1)
		name, _, ok := wire.CutName(raw)
		if !ok || string(name) != string(raw) {
			t.Fatalf("a rule has the name %q", raw)
		}
		child, hasRoom := name.Child("x")
		if r.scope&itself != 0 && !matches(read, name, r) || hasRoom && r.scope&below != 0 && !matches(read, child, r) {
			t.Errorf("the rule %+v for %s is not found", r, name)
		}
		if isZone {
			lines[asRecord(name, r)] = true
		} else {
			lines[asFilter(name, r)] = true
		}
	}
	return strings.Join(slices.Sorted(maps.Keys(lines)), "\n")
}

func matches(read *rules, name wire.Name, want rule) (found bool) {
	read.names.match(appendAncestors(nil, name), func(r rule) bool { found = r == want; return !found })
	return found
}

func asFilter(name wire.Name, r rule) string {
	form := map[Action]string{listed: "%s^", listedImportant: "%s^$important", excepted: "@@%s^", exceptedImportant: "@@%s^$important"}[r.action]
	return fmt.Sprintf(form, map[ruleScope]string{itself: "|", below: "||*.", subtree: "||"}[r.scope]+name.String())
}

func asRecord(name wire.Name, r rule) string {
	var owner []byte
	if r.scope == below {
		name = wildcard + name
	}
	for ; name != wire.Root; name = name.Parent() {
		for _, c := range []byte(name.Label()) {
			owner = fmt.Appendf(owner, `\%03d`, c)
		}
		owner = append(owner, '.')
	}
	for target, action := range aliasActions {
		if action == r.action {
			return fmt.Sprintf("%s CNAME %s", owner, target)
		}
	}
	return fmt.Sprintf("%s A 192.0.2.1", owner)
}
