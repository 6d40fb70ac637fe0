package routes

import (
	"bytes"
	"encoding/json"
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
	ch.Steps, ch.OnDisk = s.Terms.outdated(old.Terms)
	ch.Failures = s.upstreams.reopenedSince(old.upstreams)
	if ch.Steps == nil && slices.Equal(s.zones, old.zones) && s.files.records == old.files.records && bytes.Equal(s.AnswerFingerprint(), old.AnswerFingerprint()) {
		return ch
	}
	scripts := changedScripts(old, s)
	ch.Files = slices.Concat(s.files.blocker.ChangedSince(old.files.blocker), s.changedZones(old))
	for _, scope := range scripts {
		ch.Files = append(ch.Files, "script "+scope.Name.String())
	}
	if !bytes.Equal(s.settingsForAll(), old.settingsForAll()) {
		ch.Answers = cache.InScopes(cache.Everything)
		return ch
	}
	steps, inScript, blockingDiffers := ch.Steps, cache.InScopes(scripts...), block.Differ(old.files.blocker, s.files.blocker)
	before, after := old.Router, s.Router
	ch.Answers = s.WithSearch(func(q wire.Question) bool {
		return steps.Has(q) || inScript(q) || blockingDiffers(q) || localDiffers(before, after, q) || zoneSettingsDiffer(before, after, q.Name)
	})
	return ch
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

// WithSearch extends a Match to the questions whose answers rest on others that
// their chains don't show: the search list's candidates, and the A records of DNS64.
func (s *Set) WithSearch(match cache.Match) cache.Match {
	search, dns64 := s.Router.Search, s.Router.DNS64.IsValid()
	asked := func(q wire.Question) bool {
		return match(q) || dns64 && q.Type == wire.TypeAAAA && match(wire.NewQuestion(q.Name, wire.TypeA))
	}
	return func(q wire.Question) bool {
		return asked(q) || slices.ContainsFunc(search.Candidates(q.Name), func(name wire.Name) bool { return asked(wire.NewQuestion(name, q.Type)) })
	}
}

func localDiffers(old, next *route.Router, q wire.Question) bool {
	a, wasLocal := old.LocalAnswer(q, 0)
	b, isLocal := next.LocalAnswer(q, 0)
	return wasLocal != isLocal || isLocal && !reflect.DeepEqual(a, b)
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
	c.Zones, c.LocalRecords, c.HostsFiles, c.LocalRecordsOverride = nil, nil, nil, false
	c.Scripting, c.Blocking, c.AggressiveNSECExcept, c.TimeServers = none.Scripting, none.Blocking, nil, nil
	c.Cache = config.Cache{Prefetch: c.Cache.Prefetch}
	c.EDNSBufferSize, c.NonRecursive = 0, ""          // applied to each reply
	text, _ := json.Marshal([]any{c, s.files.search}) // a config that has loaded can be written
	return text
}
