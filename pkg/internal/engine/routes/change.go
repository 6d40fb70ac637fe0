package routes

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/forward"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A Change is what it takes to go from one Set to the next.
type Change struct {
	cache.Change
	// OnDisk holds the scopes of the steps that go.
	OnDisk []cache.Scope
	// Files names the lists, zones and scripts whose content has changed.
	Files []string
}

// ChangeFrom compares s with the Set that it has replaced. Local data, lists and
// scripts never reach steps, and no part reaches a name on which the two agree.
func (s *Set) ChangeFrom(old *Set) (ch Change) {
	scripts := changedScripts(old, s)
	ch.Files = s.lists.ChangedSince(old.lists)
	for _, scope := range scripts {
		ch.Files = append(ch.Files, "script "+scope.Name.String())
	}
	allDiffer := !bytes.Equal(s.settingsForAll(), old.settingsForAll())
	sameAnswers := slices.Equal(s.zones, old.zones) && bytes.Equal(s.AnswerFingerprint(), old.AnswerFingerprint())
	inScript := cache.InScopes(scripts...)
	ch.Change = s.compareViews(old, old.lists.Snapshot(), func(before, after *View) (own cache.Change) {
		var scopes []cache.Scope
		own.Steps, scopes = after.Terms.outdated(before.Terms)
		own.Failures = after.upstreams.reopenedSince(before.upstreams)
		ch.OnDisk, ch.Files = append(ch.OnDisk, scopes...), append(ch.Files, after.changedZones(before)...)
		steps, from, to := own.Steps, before.Router, after.Router
		renamed := before.name != after.name // which a script can tell
		switch {
		case allDiffer, from.DNS64 != to.DNS64, from.RebindProtection != to.RebindProtection, !reflect.DeepEqual(from.Search, to.Search):
			own.Answers = cache.InScopes(cache.Everything)
		case steps != nil || !sameAnswers || before.files.records != after.files.records:
			own.Answers = func(q wire.Question) bool {
				return steps.Has(q) || inScript(q) || renamed && to.Scripts.Covers(q.Name) || from.LocalDiffers(to, q) || zoneSettingsDiffer(from, to, q.Name)
			}
		}
		return own
	})
	slices.Sort(ch.Files)
	ch.Files = slices.Compact(ch.Files)
	return ch
}

// listsChangedFrom returns the change that a refresh of the lists has made.
func (s *Set) listsChangedFrom(before *block.Blocker) cache.Change {
	return s.compareViews(s, before, func(_, _ *View) cache.Change { return cache.Change{} })
}

// compareViews makes one change of those of each number that a view has in either
// Set. compare leaves out the lists, and is called once for all views that are alike but for those.
func (s *Set) compareViews(old *Set, oldLists *block.Blocker, compare func(before, after *View) cache.Change) cache.Change {
	lists := s.lists.Snapshot()
	sameLists := slices.Equal(lists.Digests(), oldLists.Digests())
	var compared memo[cache.Change]
	var listDiffs memo[cache.Match]
	changeOf := func(number wire.View) cache.Change {
		before, after := old.Numbered(number), s.Numbered(number)
		own, _ := compared.get([...]any{before.withoutLists(), after.withoutLists(), before.name == after.name}, func() (cache.Change, error) { return compare(before, after), nil })
		blocking, _ := listDiffs.get([2]any{before.Router.Blocking, after.Router.Blocking}, func() (cache.Match, error) {
			if sameLists && reflect.DeepEqual(before.selection(), after.selection()) && slices.Equal(lists.Sources(), oldLists.Sources()) {
				return nil, nil
			}
			return block.Differ(oldLists.Select(before.selection()), lists.Select(after.selection())), nil
		})
		own.Answers = s.WithSearch(anyOf(own.Answers, blocking))
		return own
	}
	change := changeOf(wire.DefaultView)
	if len(old.others)+len(s.others) == 0 {
		return change
	}
	change.Views = map[wire.View]cache.Change{}
	for _, view := range slices.Concat(old.others, s.others) {
		change.Views[view.number] = changeOf(view.number)
	}
	// An answer that all views share goes if it changes in any.
	var matches []cache.Match
	for _, own := range compared {
		matches = append(matches, own.Answers)
	}
	if inAny := anyOf(slices.Collect(maps.Values(listDiffs))...); inAny != nil {
		matches = append(matches, func(q wire.Question) bool { return (oldLists.Mentions(q) || lists.Mentions(q)) && inAny(q) })
	}
	change.Shared = s.WithSearch(anyOf(matches...))
	return change
}

// withoutLists is equal for views that differ in their lists at most.
func (v *View) withoutLists() any {
	r := v.Router
	return [...]any{r.Resolver, r.Local, v.upstreams, r.DNS64, r.RebindProtection, fmt.Sprint(r.Search)}
}

// anyOf returns nil if all the matches are.
func anyOf(matches ...cache.Match) cache.Match {
	if matches = slices.DeleteFunc(matches, func(m cache.Match) bool { return m == nil }); len(matches) == 0 {
		return nil
	}
	return func(q wire.Question) bool {
		return slices.ContainsFunc(matches, func(m cache.Match) bool { return m(q) })
	}
}

// reopenedSince returns the names that are now asked for in another way, or nil for none.
func (u *upstreams) reopenedSince(old *upstreams) cache.Match {
	if u.iterator != old.iterator {
		return cache.InScopes(cache.Everything)
	}
	kept, zones := map[*forward.Group]bool{}, map[wire.Name]bool{}
	for _, g := range old.groups {
		kept[g.servers] = true
	}
	for _, g := range u.groups {
		if !kept[g.servers] {
			zones[g.apex()] = true
		}
	}
	if len(zones) == 0 {
		return nil
	}
	return func(q wire.Question) bool {
		_, _, ok := wire.LongestMatch(zones, q.Name)
		return ok
	}
}

// WithSearch extends a Match, unless it is nil, to the questions whose answers in any view rest
// on others that their chains don't show: the search list's candidates, and the A records of DNS64.
func (s *Set) WithSearch(match cache.Match) cache.Match {
	if match == nil {
		return nil
	}
	search, dns64 := s.Views.AllSearched(), s.Views.AnyDNS64()
	asked := func(q wire.Question) bool {
		return match(q) || dns64 && q.Type == wire.TypeAAAA && match(wire.NewQuestion(q.Name, wire.TypeA))
	}
	return func(q wire.Question) bool {
		return asked(q) || slices.ContainsFunc(search.Candidates(q.Name), func(name wire.Name) bool { return asked(wire.NewQuestion(name, q.Type)) })
	}
}

// zoneSettingsDiffer covers the settings by zone that shape answers, but not steps.
func zoneSettingsDiffer(old, next *route.Router, name wire.Name) bool {
	lists := func(zones map[wire.Name]struct{}) bool {
		_, _, ok := wire.LongestMatch(zones, name)
		return ok
	}
	return old.Resolver.RuleFor(name).Stale.Max != next.Resolver.RuleFor(name).Stale.Max ||
		lists(old.Resolver.NoSynthesis) != lists(next.Resolver.NoSynthesis) || lists(old.TimeServers) != lists(next.TimeServers)
}

func changedScripts(old, next *Set) (scopes []cache.Scope) {
	before, after := old.scriptSources(), next.scriptSources()
	all := maps.Clone(before)
	maps.Copy(all, after)
	sameSettings := old.Config.Scripting.CacheTTL == next.Config.Scripting.CacheTTL && old.Config.Scripting.Timeout == next.Config.Scripting.Timeout
	for _, name := range slices.SortedFunc(maps.Keys(all), wire.Compare) {
		if !sameSettings || (before[name] == nil) != (after[name] == nil) || !bytes.Equal(before[name], after[name]) {
			scopes = append(scopes, cache.Subtree(name))
		}
	}
	return scopes
}

// settingsForAll leaves out the settings that ChangeFrom follows name by name, and
// those that only bear on how data is fetched. So a new one flushes all answers until it is listed here.
func (s *Set) settingsForAll() []byte {
	c, none := answerSettings(*s.Config), config.Config{}
	c.ForwardZones, c.ForwardRules, c.StubZones, c.ResolvConf, c.RootServers = nil, nil, nil, "", nil
	c.DNSSEC, c.BuiltinAnchors, c.TrustAnchors, c.InsecureZones = false, false, nil, nil
	c.Timeout, c.OutgoingIP, c.UpstreamIPv4, c.UpstreamIPv6, c.QueryLocalhost, c.QNameMinimisation = 0, nil, false, false, false, false
	c.Zones, c.LocalRecords, c.HostsFiles, c.DHCPLeases, c.LocalRecordsOverride = nil, nil, nil, nil, false
	c.Scripting, c.Blocking, c.AggressiveNSECExcept, c.TimeServers = none.Scripting, none.Blocking, nil, nil
	c.Cache, c.ECS = config.Cache{Prefetch: c.Cache.Prefetch}, none.ECS
	c.EDNSBufferSize, c.NonRecursive = 0, ""                      // applied to each reply
	c.Views, c.DNS64, c.RebindProtection = nil, none.DNS64, false // compared for each view, as is the search list
	c.SetSearch()
	c.SetNdots(0)
	text, _ := json.Marshal(c) // a config that has loaded can be written
	return text
}
