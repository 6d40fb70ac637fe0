package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	// staleLag is how old an answer may be that is marked as stale. No fault lasts as long.
	staleLag = 90 * time.Second
	// maxQuoted bounds the violations of one kind, after one kind of fault, that the result quotes.
	maxQuoted = 3
)

// An expectation is a question and its right reply.
type expectation struct {
	name     string
	qtype    uint16
	rcode    int
	secure   bool
	data     string        // as testenv.Answers gives it, with spaces between
	history  *history      // in place of data that changes
	lag      time.Duration // how long a cache may keep what has been replaced
	upstream bool          // it may need another server
	silent   bool          // the right reply is none
}

// An exchange is a question as it was asked, and what came back.
type exchange struct {
	expectation
	stream      bool // over TCP or TLS
	sent, ended time.Time
	reply       *dns.Msg
	err         error // why there is no reply
}

// A symptom is a set of failures that a fault can explain. A wrong answer is never among them.
type symptom int

const (
	datagramLost symptom = 1 << iota
	streamLost
	upstreamFailed
	writeRefused
	writeCut
)

// A faultWindow is the time in which a fault is in force.
type faultWindow struct {
	*fault
	begun, ended time.Time // ended is zero while it lasts
}

// A violation is a way in which the soak fails.
type violation string

const (
	wrongAnswer violation = "Wrong answers"
	unexplained violation = "Failures that no fault explains"
	strayExit   violation = "Exits that the soak did not cause"
	lostData    violation = "Scripts and zones lost"
)

var violations = []violation{wrongAnswer, unexplained, strayExit, lostData}

// A faultCost is what one kind of fault has cost.
type faultCost struct{ times, servfails, silences, writes int }

// A checker compares each reply and write with what is expected. It is safe for concurrent use.
type checker struct {
	mu                    sync.Mutex
	windows               []*faultWindow
	queries, right, stale int
	writes, audited       int
	slowest               time.Duration
	costs                 map[string]*faultCost
	found                 map[violation]int
	repeats               map[string]int
	quoted                []error
}

func newChecker() *checker {
	return &checker{costs: map[string]*faultCost{}, found: map[violation]int{}, repeats: map[string]int{}}
}

// during has a fault in force while inject runs, and for its aftermath.
func (j *checker) during(f *fault, inject func() error) error {
	e := &faultWindow{fault: f, begun: time.Now()}
	j.locked(func() {
		if j.costs[f.name] == nil {
			j.costs[f.name] = &faultCost{}
		}
		j.costs[f.name].times++
		j.windows = append(j.windows, e)
	})
	defer j.locked(func() { e.ended = time.Now() })
	return inject()
}

func (j *checker) locked(do func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	do()
}

// explain returns the cost of the latest fault that explains a symptom in a span, or nil.
func (j *checker) explain(s symptom, from, to time.Time) *faultCost {
	for _, e := range slices.Backward(j.windows) {
		end := e.ended
		if s == upstreamFailed {
			end = end.Add(failureMemory)
		}
		if e.explains&s != 0 && !e.begun.After(to) && (e.ended.IsZero() || end.After(from)) {
			return j.costs[e.name]
		}
	}
	return nil
}

func (j *checker) report(what violation, format string, args ...any) {
	last := "the start"
	if len(j.windows) > 0 {
		last = j.windows[len(j.windows)-1].name
	}
	j.found[what]++
	if j.repeats[string(what)+last]++; j.repeats[string(what)+last] <= maxQuoted {
		j.quoted = append(j.quoted, fmt.Errorf("%s, after %s: %s", time.Now().Format(time.TimeOnly), last, fmt.Sprintf(format, args...)))
	}
}

func (j *checker) checkExchange(x exchange) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.queries++
	question := x.name + " " + dns.Type(x.qtype).String()
	switch {
	case x.reply == nil && x.silent:
		j.right++
	case x.reply == nil:
		lost := datagramLost
		if x.stream {
			lost = streamLost
		}
		if cost := j.explain(lost, x.sent, x.ended); cost != nil {
			cost.silences++
		} else {
			j.report(unexplained, "no reply since %s: %v", x.sent.Format("15:04:05.000"), x.err)
		}
	case x.reply.Rcode == dns.RcodeServerFailure && x.rcode != dns.RcodeServerFailure && len(x.reply.Answer) == 0 && !x.silent:
		if cost := j.explain(upstreamFailed, x.sent, x.ended); cost != nil && x.upstream {
			cost.servfails++
		} else {
			j.report(unexplained, "SERVFAIL for %s: %v", question, testenv.ExtendedError(x.reply))
		}
	default:
		if mistake := x.mistake(); mistake != "" {
			j.report(wrongAnswer, "%s: want %s, got\n%v", question, mistake, x.reply)
			return
		}
		j.slowest = max(j.slowest, x.ended.Sub(x.sent))
		if j.right++; x.isStale() {
			j.stale++
		}
	}
}

func (x exchange) isStale() bool {
	cause := testenv.ExtendedError(x.reply)
	return x.upstream && cause != nil && (cause.InfoCode == dns.ExtendedErrorCodeStaleAnswer || cause.InfoCode == dns.ExtendedErrorCodeStaleNXDOMAINAnswer)
}

// mistake returns what the reply should have had, or "" if it is right.
func (x exchange) mistake() string {
	data := []string{x.data}
	if x.history != nil {
		lag := x.lag
		if x.isStale() {
			lag = staleLag
		}
		data = x.history.possible(x.sent.Add(-lag), x.ended)
	}
	switch r := x.reply; {
	case x.silent:
		return "no reply"
	case !slices.Equal(r.Question, []dns.Question{{Name: x.name, Qtype: x.qtype, Qclass: dns.ClassINET}}):
		return "the question back"
	case r.Rcode != x.rcode || r.Truncated:
		return "a whole " + dns.RcodeToString[x.rcode]
	case r.AuthenticatedData != x.secure:
		return fmt.Sprint("AD ", x.secure)
	case len(r.Answer) > 0 && !strings.EqualFold(r.Answer[0].Header().Name, x.name):
		return "records of that name"
	case !slices.Contains(data, strings.Join(testenv.Answers(r), " ")):
		return fmt.Sprintf("one of %q", data)
	}
	return ""
}

// checkWrite takes the end of a change that began at a given time.
func (j *checker) checkWrite(what string, begun time.Time, result writeResult, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	failure := writeCut
	if result == refused {
		failure = writeRefused
	}
	if result == acknowledged {
		j.writes++
	} else if cost := j.explain(failure, begun, time.Now()); cost != nil {
		cost.writes++
	} else {
		j.report(unexplained, "%s: %v", what, err)
	}
}

// checkStored takes the value that the daemon holds now for a script or a zone.
func (j *checker) checkStored(what string, h *history, value string, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.audited++
	if want := h.possible(time.Now(), time.Now()); err != nil || !slices.Contains(want, value) {
		j.report(lostData, "%s holds %q (error: %v), want one of %q", what, value, err, want)
	}
}

func (j *checker) noteExit(log string) {
	j.locked(func() { j.report(strayExit, "the daemon ended:\n%s", log) })
}

func (j *checker) result() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return errors.Join(j.quoted...)
}

// flatWithin is the share by which resident memory may differ between like rounds.
const flatWithin = 0.1

// sampleMemory returns a program's RSS in MiB, read four times a second until ctx or the program ends.
func sampleMemory(ctx context.Context, p *testenv.Process) (series []float64) {
	for ; ctx.Err() == nil; time.Sleep(250 * time.Millisecond) {
		mib, err := p.ResidentMiB()
		if err != nil {
			break
		}
		series = append(series, mib)
	}
	return series
}

func median(series []float64) float64 {
	if len(series) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(series))[len(series)/2]
}

// checkFlat compares the last round with the first. Medians pass over the
// bursts of faults and the troughs of flushes, which each round has alike.
func checkFlat(rounds [][]float64) error {
	if len(rounds) < 2 || slices.ContainsFunc(rounds, func(series []float64) bool { return len(series) == 0 }) {
		return errors.New("memory was not measured in every round")
	}
	if first, last := median(rounds[0]), median(rounds[len(rounds)-1]); last > first*(1+flatWithin) {
		return fmt.Errorf("resident memory rose from %.1f to %.1f MiB", first, last)
	}
	return nil
}
