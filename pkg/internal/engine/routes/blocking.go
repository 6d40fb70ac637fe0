package routes

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// BlockLists describes the response policy zones and the block lists in force.
func (s *Set) BlockLists() []block.Status { return s.files.blocker.Status() }

// blocker returns nil while nothing is blocked.
func (b *Builder) blocker() *block.Blocker {
	if current := b.Current(); current != nil {
		return current.files.blocker
	}
	return nil
}

func (b *Builder) openBlocker(cfg *config.Config) (*block.Blocker, error) {
	if len(cfg.Blocking.Lists)+len(cfg.Blocking.RPZ) == 0 || b.NoLists {
		return nil, nil
	}
	opts := blockOptions(cfg)
	opts.Logger, opts.Panics, opts.Resolve = b.Logger, b.Panics, b.findListHost
	opts.OnChange = func(differs func(wire.Question) bool) { b.OnSourceChange(differs) }
	blocker, err := block.Open(opts, b.blocker())
	return blocker, prefixed("blocking", err)
}

// CheckLists reads the lists and zones of cfg that are files. The warnings name
// the lines that would be skipped.
func CheckLists(cfg *config.Config) (warnings []string, err error) {
	opts := blockOptions(cfg)
	isURL := func(source block.Source) bool { return source.URL != "" }
	opts.Lists, opts.Zones = slices.DeleteFunc(opts.Lists, isURL), slices.DeleteFunc(opts.Zones, isURL)
	opts.Logger = slog.New(slog.DiscardHandler)
	blocker, err := block.Open(opts, nil)
	for _, list := range blocker.Status() {
		for _, problem := range list.Problems {
			warnings = append(warnings, fmt.Sprintf("%s:%d: skipped %s", list.Source, problem.Line, problem.Reason))
		}
		if more := list.Rejected - len(list.Problems); more > 0 {
			warnings = append(warnings, fmt.Sprintf("%s: skipped %d more lines", list.Source, more))
		}
	}
	return warnings, prefixed("blocking", err)
}

func blockOptions(cfg *config.Config) block.Options {
	opts := block.Options{
		Lists: blockSources(cfg.Blocking.Lists), Zones: blockSources(cfg.Blocking.RPZ), Allow: NameSet(cfg.Blocking.Allow),
		Response: block.NXDomain, Refresh: cfg.Blocking.Refresh, Dir: cfg.StateDir,
	}
	if cfg.Blocking.Response == "null" {
		opts.Response = block.Null
	}
	return opts
}

func blockSources(locations []string) (sources []block.Source) {
	for _, where := range locations {
		if textfile.IsURL(where) {
			sources = append(sources, block.Source{Name: textfile.Redact(where), URL: where})
		} else {
			sources = append(sources, block.Source{Name: where, Path: where})
		}
	}
	return sources
}

// findListHost resolves past the policies, or a list that names its own host
// could never be put right.
func (b *Builder) findListHost(ctx context.Context, host string) (addrs []netip.Addr, err error) {
	name, err := wire.ParseName(host)
	if err != nil {
		return nil, err
	}
	epoch := b.Cache.Epoch()
	router := *b.Current().Router
	router.Blocking, router.RebindProtection = nil, false
	for _, typ := range [...]wire.Type{wire.TypeA, wire.TypeAAAA} {
		var chain []wire.AnswerStep
		failure := router.Resolver.Run(ctx, epoch, func(task *resolve.Task) (err error) {
			chain, err = router.Chain(nil, task, route.Request{Question: wire.NewQuestion(name, typ)})
			return err
		})
		if failure != nil {
			err = failure
		} else if set := wire.FindType(chain[len(chain)-1].Answer, typ); set != nil {
			addrs = append(addrs, set.Addrs()...)
		}
	}
	if len(addrs) > 0 {
		err = nil
	}
	return addrs, err
}
