package api

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/cache"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

var kindNames = map[cache.Kind]string{cache.Data: "answer", cache.Hint: "hint", cache.Delegation: "delegation", cache.Failure: "failure"}

func (s *service) lookupCache(r *http.Request) (any, error) {
	params := r.URL.Query()
	q, err := parseQuestion(params.Get("name"), cmp.Or(params.Get("type"), "ANY"))
	if err != nil {
		return nil, err
	}
	closest, err := strconv.ParseBool(cmp.Or(params.Get("closest"), "false"))
	if err != nil {
		return nil, fmt.Errorf("closest: %q is neither true nor false", params.Get("closest"))
	}
	entries := []control.CacheEntry{}
	for name := range q.Name.Ancestors() {
		found := s.engine.Cache.StepsOf(name)
		slices.SortFunc(found, func(a, b cache.StoredStep) int {
			return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Type, b.Type))
		})
		for _, stored := range found {
			if hasRecords(&stored, name, q.Type) || !closest && isAbout(&stored, q.Type) {
				entry := entryOf(name, &stored)
				entry.Views = s.engine.Routes.Current().ServedBy(stored.View, wire.NewQuestion(name, stored.Type))
				entries = append(entries, entry)
			}
		}
		if !closest || len(entries) > 0 {
			break
		}
	}
	return entries, nil
}

func hasRecords(stored *cache.StoredStep, name wire.Name, typ wire.Type) bool {
	sets := stored.Answer
	if stored.Kind == cache.Delegation {
		sets = slices.Concat(sets, stored.Authority)
	}
	return stored.Kind != cache.Failure && slices.ContainsFunc(sets, func(set wire.RRset) bool {
		return set.Name == name && (typ == wire.TypeANY || set.Type == typ)
	})
}

// isAbout matches aliases, denials and failures too. A delegation without records says nothing of use.
func isAbout(stored *cache.StoredStep, typ wire.Type) bool {
	return stored.Kind != cache.Delegation && (typ == wire.TypeANY || stored.Type == typ || stored.Type == cache.AnyType)
}

func entryOf(name wire.Name, stored *cache.StoredStep) control.CacheEntry {
	now := wire.Now()
	for set := range stored.Sets {
		set.TTL -= min(set.TTL, uint32(max(now-stored.StoredAt, 0)))
	}
	typ, rcode := stored.Type, stored.Rcode
	switch {
	case stored.Kind == cache.Delegation:
		typ = wire.TypeNS
	case typ == cache.AnyType:
		typ = wire.TypeANY
	}
	if stored.Kind == cache.Failure {
		rcode = wire.ServFail
	}
	return control.CacheEntry{
		Name: name.String(), Type: typ.String(), Kind: kindNames[stored.Kind], Rcode: rcode.String(), DNSSEC: stored.Status.String(),
		ExpiresIn: int64(stored.Expires - now), Cause: causeOf(stored.Cause),
		Records: recordsOf(RRs(slices.Concat(stored.Answer, stored.Authority), typ, false)),
	}
}

func (s *service) flushCache(_ *http.Request, what control.Flush) (any, error) {
	name, err := wire.ParseName(what.Name)
	if err != nil {
		return nil, err
	}
	removed, err := s.engine.Flush(cache.Scope{Name: name, Subtree: what.Subtree})
	return control.Count{Count: removed}, err
}

func (s *service) dumpCache(*http.Request) (any, error) {
	return download(func(w io.Writer) error {
		_, err := s.engine.Disk.Dump(w)
		return err
	}), nil
}

func (s *service) loadCache(r *http.Request) (any, error) {
	loaded, err := s.engine.Disk.LoadDump(r.Body)
	return control.Count{Count: loaded}, err
}

func (s *service) resizeCache(_ *http.Request, to control.Resize) (any, error) {
	cfg := *s.engine.Config() // a size is held to the bounds that it has in the file
	cfg.Cache.Size = config.Size(to.Size)
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	s.engine.Resize(to.Size)
	return s.cacheStatus(), nil
}
