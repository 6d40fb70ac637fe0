// Package doctor checks whether a host suits a config, and says how to cure what
// does not. It changes nothing, and needs neither a daemon nor privileges.
package doctor

import (
	"context"
	"fmt"
	"slices"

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

// A Finding is the result of one check. Any but an OK one has a cure.
type Finding struct {
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	Detail string `json:"detail"`
	Cure   string `json:"cure,omitempty"`
}

// A Report is all findings.
type Report struct {
	OK       bool      `json:"ok"` // none fails
	Findings []Finding `json:"findings"`
}

// A Patient is what there is to examine.
type Patient struct {
	Config    *config.Config // nil after ConfigErr
	ConfigErr error
	Status    *control.Status // nil unless a daemon has answered
	StatusErr error           // why one that may be running has not
}

type exam struct {
	Patient
	findings []Finding
}

// Examine runs every check. It sends a query to each root or upstream server.
func Examine(ctx context.Context, p Patient) Report {
	e := &exam{Patient: p}
	if p.ConfigErr != nil {
		e.add("config", Fail, "correct the file; `shortstop config check` tests it", "%v", p.ConfigErr)
	} else {
		e.daemon()
		e.xdp()
		e.ports()
		e.stateFolder()
		e.identity()
		e.clock()
		e.upstreams(ctx)
	}
	return Report{!slices.ContainsFunc(e.findings, func(f Finding) bool { return f.Level == Fail }), e.findings}
}

func (e *exam) add(check string, level Level, cure, format string, args ...any) {
	e.findings = append(e.findings, Finding{check, level, fmt.Sprintf(format, args...), cure})
}

func (e *exam) ok(check, format string, args ...any) { e.add(check, OK, "", format, args...) }

// unseen reports whether a daemon may be running that we have no right to ask.
func (e *exam) unseen() bool { return e.StatusErr != nil }

func (e *exam) daemon() {
	switch {
	case e.unseen():
		e.add("daemon", Warn, "run doctor as root, or in the group of the control socket", "it can't be asked: %v", e.StatusErr)
	case e.Status == nil:
		e.ok("daemon", "none is running; the checks are for one that this user would start")
	default:
		e.ok("daemon", "shortstop %s is running as process %d", e.Status.Version, e.Status.PID)
		e.limitedClients()
	}
}

func (e *exam) limitedClients() {
	clients, limit := e.Status.LimitedClients, &e.Config.RateLimit
	if len(clients) == 0 {
		e.ok("rate limit", "no client is being limited")
		return
	}
	e.add("rate limit", Warn,
		"if it is a router or a busy host, add it to rate_limit.exempt or raise rate_limit.queries_per_second and burst; rate_limit.slip sends it to TCP instead",
		"%s has lost %d queries to the limit of %g a second (clients limited: %d)", clients[0].Prefix, clients[0].Drops, limit.QueriesPerSecond, len(clients))
}
