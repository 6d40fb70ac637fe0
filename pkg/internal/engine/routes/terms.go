package routes

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Terms are the settings that decide what is fetched for a name and what it is
// worth. A cached step holds while its name's stay the same: in memory, on disk
// and in a fleet. They are stored, as JSON, in cache.db and in dumps.
type Terms struct {
	Route   string   `json:"route,omitempty"` // a hash of the upstream's settings, but for its servers
	Servers []string `json:"servers,omitempty"`
	Trust   string   `json:"trust,omitempty"`  // a hash of the anchor that validates the name; empty for none
	Status  string   `json:"status,omitempty"` // of data that is not validated
	Keys    string   `json:"keys,omitempty"`   // Trust, for a route that validates only the keys that other zones' chains need
	TTL     string   `json:"ttl,omitempty"`
	Subnet  string   `json:"subnet,omitempty"` // what is sent of a client's address, and from which zone down

	fingerprint string
}

// outdates reports whether what was fetched under old must go.
func (t *Terms) outdates(old *Terms) bool {
	return t.Route != old.Route || t.Trust != old.Trust || t.Keys != old.Keys || t.Status != old.Status ||
		t.TTL != old.TTL || t.Subnet != old.Subnet || !t.KeepsServers(old)
}

// KeepsServers allows for more at the end: the old ones still answer, and are still asked first.
func (t *Terms) KeepsServers(old *Terms) bool {
	return len(t.Servers) >= len(old.Servers) && slices.Equal(t.Servers[:len(old.Servers)], old.Servers)
}

// A TermsTable has the Terms of the root, and of each name at which a setting begins.
type TermsTable map[wire.Name]zoneTerms

type zoneTerms struct {
	Below *Terms `json:"below"`
	At    *Terms `json:"at,omitempty"` // nil unless a forward rule sets the name apart from those below it
}

// Of returns the Terms of a name.
func (t TermsTable) Of(name wire.Name) *Terms {
	zone, terms, _ := wire.LongestMatch(t, name)
	if zone == name && terms.At != nil {
		return terms.At
	}
	return terms.Below
}

func (t TermsTable) below(name wire.Name) *Terms {
	_, terms, _ := wire.LongestMatch(t, name)
	return terms.Below
}

// fingerprint stands for the Terms of a question in a fleet.
func (t TermsTable) fingerprint(q wire.Question) string { return t.Of(q.AuthorityName()).fingerprint }

// MarshalJSON spells the names as text.
func (t TermsTable) MarshalJSON() ([]byte, error) {
	byName := make(map[string]zoneTerms, len(t))
	for name, terms := range t {
		byName[name.String()] = terms
	}
	return json.Marshal(byName)
}

// UnmarshalJSON refuses a table that lacks the Terms of any name.
func (t *TermsTable) UnmarshalJSON(text []byte) error {
	var byName map[string]zoneTerms
	if err := json.Unmarshal(text, &byName); err != nil {
		return err
	}
	*t = TermsTable{}
	for text, terms := range byName {
		name, err := wire.ParseName(text)
		if err != nil || terms.Below == nil {
			return fmt.Errorf("the terms of %q are unreadable", text)
		}
		(*t)[name] = terms
	}
	if (*t)[wire.Root].Below == nil {
		return errors.New("the root has no terms")
	}
	return nil
}

// outdated returns the questions whose steps must go if t replaces old, or nil for
// none, and scopes that hold them all.
func (t TermsTable) outdated(old TermsTable) (match cache.Match, scopes []cache.Scope) {
	differs := func(name wire.Name) bool { return t.Of(name).outdates(old.Of(name)) }
	names := maps.Clone(t)
	maps.Copy(names, old)
	for name := range names {
		if t.below(name).outdates(old.below(name)) {
			scopes = append(scopes, cache.Subtree(name))
		} else if differs(name) || differs(name.Parent()) { // a DS is the parent's
			scopes = append(scopes, cache.Scope{Name: name})
		}
	}
	if scopes == nil {
		return nil, nil
	}
	return func(q wire.Question) bool {
		return differs(q.Name) || q.Type == wire.TypeDS && differs(q.Name.Parent())
	}, scopes
}

// termsOf asks the resolver itself, so that the table can't disagree with it.
func termsOf(cfg *config.Config, r *resolve.Resolver, groups []group, delegations []local.Delegation) TermsTable {
	names := []wire.Name{wire.Root}
	byLabel := map[string]Terms{}
	for _, d := range delegations {
		names, byLabel[delegationLabel(d)] = append(names, d.Zone), Terms{Route: hashOf(d.Zone, d.Servers, d.Addrs)}
	}
	for _, g := range groups {
		terms := Terms{Route: hashOf(g.label, g.First, g.Validate, g.Cache, g.Verify, g.ServerName, g.CAFile, g.CAPath)}
		if g.First {
			terms.Route = hashOf(terms.Route, cfg.RootServers)
		}
		for _, server := range g.Servers {
			terms.Servers = append(terms.Servers, server.String())
		}
		names, byLabel[g.label] = append(names, g.apex()), terms
	}
	names = slices.AppendSeq(slices.AppendSeq(names, maps.Keys(r.Rules)), maps.Keys(r.Subnets.Zones))
	if v := r.Validator; v != nil {
		names = slices.AppendSeq(slices.AppendSeq(names, maps.Keys(v.Anchors)), maps.Keys(v.Insecure))
	}
	of := func(name wire.Name) *Terms {
		up := r.Upstreams.For(wire.NewQuestion(name, wire.TypeA))
		terms, ttl := byLabel[up.Label], r.RuleFor(name).TTL
		if r.Upstreams.IsRoot(up) {
			terms.Route = hashOf(cfg.RootServers)
		}
		terms.TTL = fmt.Sprint(ttl.Min, ttl.Max, ttl.MaxNegative, ttl.Default)
		if r.Validator != nil && (up.Validate || up.First) {
			terms.Trust, terms.Status = trustIn(r.Validator, name)
		} else if r.Validator != nil {
			terms.Keys, _ = trustIn(r.Validator, name)
		}
		terms.fingerprint = hashOf(terms.Route, terms.Servers, terms.Trust, terms.Keys, terms.Status, terms.TTL)
		if terms.Subnet = subnetTerms(&r.Subnets, name); terms.Subnet != "" {
			terms.fingerprint = hashOf(terms.fingerprint, terms.Subnet)
		}
		return &terms
	}
	table := TermsTable{}
	for _, name := range names {
		terms := zoneTerms{Below: of(name)}
		if child, fits := name.Child("\x00"); fits { // which no setting names
			if below := of(child); below.fingerprint != terms.Below.fingerprint {
				terms = zoneTerms{Below: below, At: terms.Below}
			}
		}
		table[name] = terms
	}
	return table
}

// subnetTerms names the listed zones above name, as they decide which of its servers are told.
func subnetTerms(p *resolve.SubnetPolicy, name wire.Name) (terms string) {
	for zone := range name.Ancestors() {
		if _, listed := p.Zones[zone]; listed {
			terms += fmt.Sprintln(zone, p.IPv4Bits, p.IPv6Bits, p.Private)
		}
	}
	return terms
}

func trustIn(v *dnssec.Validator, name wire.Name) (trust, status string) {
	anchor, unvalidated, anchored := v.Anchor(name)
	if !anchored && unvalidated == wire.Insecure {
		return "", unvalidated.String()
	} else if !anchored {
		return "", ""
	}
	var records []string // none for the root's built-in anchors, which roll
	for _, set := range v.Anchors[anchor] {
		for _, data := range set.Data {
			records = append(records, hex.EncodeToString(data))
		}
	}
	slices.Sort(records)
	return hashOf(anchor, records), ""
}

func hashOf(values ...any) string {
	sum := sha256.New()
	for _, value := range values {
		fmt.Fprintf(sum, "%[1]v %[1]q;", value) // %v alone loses where a list's strings end, and %q large numbers
	}
	return hex.EncodeToString(sum.Sum(nil)[:12])
}
