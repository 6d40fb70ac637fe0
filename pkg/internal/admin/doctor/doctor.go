// Package doctor checks whether a host suits a config, and says how to fix what
// does not. It changes nothing, and needs neither a daemon nor privileges.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
)

// A Level is the weight of a finding.
type Level string

// The levels.
const (
	OK   Level = "ok"
	Warn Level = "warn" // it works, but not at its best; or we could not tell
	Fail Level = "fail" // the daemon won't start, or clients get no answers
)

// A Finding is the result of one check. Any but an OK one has a hint.
type Finding struct {
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	Detail string `json:"detail"`
	Hint   string `json:"cure,omitempty"`
}

// A Report is all findings.
type Report struct {
	OK       bool      `json:"ok"` // none fails
	Findings []Finding `json:"findings"`
}

// An Input is what there is to examine.
type Input struct {
	Config    *config.Config // nil after ConfigErr
	ConfigErr error
	Status    *control.Status // nil unless a daemon has answered
	StatusErr error           // why one that may be running has not
}

type checker struct {
	Input
	findings []Finding
}

// Run runs every check. It sends a query to each root or upstream server.
func Run(ctx context.Context, p Input) Report {
	c := &checker{Input: p}
	if p.ConfigErr != nil {
		c.add("config", Fail, "correct the file; `shortstop config check` tests it", "%v", p.ConfigErr)
		if p.Status != nil {
			c.ok("daemon", "shortstop %s runs on as process %d, with the config that it last loaded", p.Status.Version, p.Status.PID)
		}
	} else {
		c.daemon()
		c.xdp()
		c.ports()
		c.stateFolder()
		c.privileges()
		c.clock()
		c.upstreams(ctx)
	}
	return Report{!slices.ContainsFunc(c.findings, func(f Finding) bool { return f.Level == Fail }), c.findings}
}

func (c *checker) add(check string, level Level, hint, format string, args ...any) {
	c.findings = append(c.findings, Finding{check, level, fmt.Sprintf(format, args...), hint})
}

func (c *checker) ok(check, format string, args ...any) { c.add(check, OK, "", format, args...) }

// daemonUnreachable reports whether a daemon may be running that we have no right to ask.
func (c *checker) daemonUnreachable() bool { return c.StatusErr != nil }

func (c *checker) daemon() {
	switch {
	case c.daemonUnreachable():
		c.add("daemon", Warn, "run doctor as root, or in the group of the control socket", "it can't be asked: %v", c.StatusErr)
	case c.Status == nil:
		c.ok("daemon", "none is running; the checks are for one that this user would start")
	default:
		c.ok("daemon", "shortstop %s is running as process %d", c.Status.Version, c.Status.PID)
		c.limitedClients()
		for _, nta := range c.Status.NTAs {
			c.add("dnssec", Warn, fmt.Sprintf("run `shortstop nta delete %s` once its owner has mended it", nta.Zone),
				"a negative trust anchor keeps %s from being validated for another %v", nta.Zone, time.Until(nta.Expires).Round(time.Second))
		}
	}
}

func (c *checker) limitedClients() {
	clients, limit := c.Status.LimitedClients, &c.Config.RateLimit
	if len(clients) == 0 {
		c.ok("rate limit", "no client is being limited")
		return
	}
	c.add("rate limit", Warn,
		"if it is a router or a busy host, add it to rate_limit.exempt or raise rate_limit.queries_per_second and burst; rate_limit.slip sends it to TCP instead",
		"%s has lost %d queries to the limit of %g a second (clients limited: %d)", clients[0].Prefix, clients[0].Drops, limit.QueriesPerSecond, len(clients))
}
