package routes

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"maps"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// StoredTerms is what cache.db and dumps say of the settings that their entries hold under.
type StoredTerms struct {
	Terms TermsTable `json:"terms"`
	// Views has those whose upstreams are not the default's.
	Views map[wire.View]StoredView `json:"views,omitempty"`
}

// A StoredView is one view's part of StoredTerms.
type StoredView struct {
	Name  string     `json:"name"`
	Terms TermsTable `json:"terms"`
}

// StoredTerms returns the text that ParseStoredTerms reads.
func (s *Set) StoredTerms() string {
	stored := StoredTerms{s.Terms, map[wire.View]StoredView{}}
	for _, view := range s.others {
		if view.stepsIn != wire.AllViews {
			stored.Views[view.number] = StoredView{view.name, view.Terms}
		}
	}
	text, _ := json.Marshal(stored) // strings can't fail
	return string(text)
}

// ParseStoredTerms returns nil for a text that StoredTerms has not written.
func ParseStoredTerms(text string) *StoredTerms {
	var stored StoredTerms
	if json.Unmarshal([]byte(text), &stored) != nil || stored.Terms == nil {
		return nil
	}
	maps.DeleteFunc(stored.Views, func(_ wire.View, view StoredView) bool { return view.Terms == nil })
	return &stored
}

// Outdated returns the scopes in which the entries of a cache.db with the given fingerprint no longer hold.
func (s *Set) Outdated(fingerprint string) (scopes []cache.Scope) {
	old := ParseStoredTerms(fingerprint)
	if old == nil && len(s.Config.Cache.Rules)+len(s.ntas)+len(s.Config.ECS.Zones) == 0 && fingerprint == s.wholeCacheHash() {
		return nil
	} else if old == nil {
		return []cache.Scope{cache.Everything}
	}
	for number := wire.DefaultView; number <= wire.LastView; number++ {
		view, before := s.Numbered(number), old.Terms
		if stored, ok := old.Views[number]; ok {
			before = stored.Terms
		} else if number != wire.DefaultView && view.stepsIn == wire.AllViews {
			continue
		}
		_, own := view.Terms.outdated(before)
		scopes = append(scopes, own...)
	}
	return scopes
}

// wholeCacheHash is the fingerprint that the first release wrote to cache.db. Its field names are hashed too.
func (s *Set) wholeCacheHash() string {
	cfg := s.Config
	type destination struct {
		Match                      string
		Servers                    []config.Server
		First, Validate            bool
		Cache, Verify              bool
		ServerName, CAFile, CAPath string
	}
	var destinations []destination
	for _, g := range s.upstreams.groups {
		destinations = append(destinations, destination{g.label, g.Servers, g.First, g.Validate, g.Cache, g.Verify, g.ServerName, g.CAFile, g.CAPath})
	}
	text, _ := json.Marshal([]any{
		cfg.RootServers, cfg.DNSSEC, cfg.BuiltinAnchors, cfg.TrustAnchors, cfg.InsecureZones,
		s.Router.Resolver.TTL, destinations, s.Router.Local.Delegations(),
	})
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:16])
}
