package routes

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/block"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/route"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/resolve"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// BlockLists describes the response policy zones and the block lists in force.
func (s *Set) BlockLists() []block.Status { return s.lists.Status() }

// blocker returns nil while nothing is blocked.
func (b *Builder) blocker() *block.Blocker {
	if current := b.Current(); current != nil {
		return current.lists
	}
	return nil
}

func (b *Builder) openBlocker(cfg *config.Config) (*block.Blocker, error) {
	opts := blockOptions(cfg)
	if len(opts.Lists)+len(opts.Zones) == 0 || b.NoLists {
		return nil, nil
	}
	opts.Logger, opts.Panics, opts.Resolve = b.Logger, b.Panics, b.findListHost
	opts.OnChange = func(before *block.Blocker) { b.OnSourceChange(b.Current().listsChangedFrom(before)) }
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

// blockOptions has each source of any view once, refreshed as often as the keenest view wants.
func blockOptions(cfg *config.Config) block.Options {
	opts := block.Options{Allow: map[wire.Name]struct{}{}, Response: block.NXDomain, RefreshOf: map[block.Source]time.Duration{}, Dir: cfg.StateDir}
	add := func(settings *config.Blocking) {
		own := selectionOf(settings)
		for all, sources := range map[*[]block.Source][]block.Source{&opts.Lists: own.Lists, &opts.Zones: own.Zones} {
			for _, source := range sources {
				if !slices.Contains(*all, source) {
					*all = append(*all, source)
				}
				if every := opts.RefreshOf[source]; every == 0 || settings.Refresh != 0 && settings.Refresh < every {
					opts.RefreshOf[source] = settings.Refresh
				}
			}
		}
		maps.Copy(opts.Allow, own.Allow)
	}
	add(&cfg.Blocking)
	for i := range cfg.Views {
		add(&cfg.InView(&cfg.Views[i]).Blocking)
	}
	return opts
}

func (v *View) selection() block.Selection { return selectionOf(&v.config.Blocking) }

func selectionOf(settings *config.Blocking) block.Selection {
	selection := block.Selection{Lists: blockSources(settings.Lists), Zones: blockSources(settings.RPZ), Allow: NameSet(settings.Allow), Response: block.NXDomain}
	if settings.Response == "null" {
		selection.Response = block.Null
	}
	return selection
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
