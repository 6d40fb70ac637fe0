package main

import (
	"errors"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

const sampleName = "www.example."

// rightExchange has just ended.
func rightExchange() exchange {
	reply := new(dns.Msg).SetQuestion(sampleName, dns.TypeA).SetEdns0(1232, false)
	reply.AuthenticatedData, reply.Answer = true, zone.Parse("example.", "www A 192.0.2.1")
	t := expectation{name: sampleName, qtype: dns.TypeA, secure: true, data: "192.0.2.1", upstream: true}
	return exchange{expectation: t, sent: time.Now(), ended: time.Now(), reply: reply}
}

func servfail(x *exchange) { x.reply.Rcode, x.reply.Answer = dns.RcodeServerFailure, nil }
func silence(x *exchange)  { x.reply, x.err = nil, os.ErrDeadlineExceeded }

func markStale(x *exchange) {
	x.reply.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeStaleAnswer}}
}

// wantViolation expects that one violation, or none for "".
func wantViolation(t *testing.T, j *checker, want violation) {
	t.Helper()
	if err := j.result(); want == "" && err != nil || want != "" && (err == nil || j.found[want] != 1 || len(j.found) != 1) {
		t.Errorf("want the finding %q, got %v: %v", want, j.found, err)
	}
}

func TestRepliesAreChecked(t *testing.T) {
	const anything = downtime | upstreamFailed | writeRefused
	for name, c := range map[string]struct {
		edit     func(*exchange)
		explains symptom
		since    time.Duration // the end of the fault; 0 while it lasts
		want     violation
	}{
		"right":                       {edit: func(*exchange) {}},
		"other data":                  {func(x *exchange) { x.data = "192.0.2.2" }, anything, 0, wrongAnswer},
		"no data":                     {func(x *exchange) { x.reply.Answer = nil }, anything, 0, wrongAnswer},
		"another owner":               {func(x *exchange) { x.reply.Answer[0].Header().Name = "example." }, anything, 0, wrongAnswer},
		"another question":            {func(x *exchange) { x.qtype = dns.TypeMX }, anything, 0, wrongAnswer},
		"another rcode":               {func(x *exchange) { x.reply.Rcode = dns.RcodeNameError }, anything, 0, wrongAnswer},
		"AD is missing":               {func(x *exchange) { x.reply.AuthenticatedData = false }, anything, 0, wrongAnswer},
		"AD is not due":               {func(x *exchange) { x.secure = false }, anything, 0, wrongAnswer},
		"bogus data served":           {func(x *exchange) { x.rcode = dns.RcodeServerFailure }, anything, 0, wrongAnswer},
		"a stranger served":           {func(x *exchange) { x.silent = true }, anything, 0, wrongAnswer},
		"SERVFAIL in an outage":       {servfail, upstreamFailed, 0, ""},
		"SERVFAIL soon after":         {servfail, upstreamFailed, time.Second, ""},
		"SERVFAIL long after":         {servfail, upstreamFailed, time.Minute, unexplained},
		"SERVFAIL in another fault":   {servfail, downtime, 0, unexplained},
		"SERVFAIL for a local name":   {func(x *exchange) { servfail(x); x.upstream = false }, anything, 0, unexplained},
		"silence while down":          {silence, downtime, 0, ""},
		"silence once up":             {silence, downtime, time.Second, unexplained},
		"silence in an outage":        {silence, upstreamFailed, 0, unexplained},
		"silence on another protocol": {silence, streamLost, 0, unexplained},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				j := newChecker()
				ask := func() {
					x := rightExchange()
					c.edit(&x)
					j.checkExchange(x)
				}
				_ = j.during(&fault{explains: c.explains}, func() error {
					if time.Sleep(time.Second); c.since == 0 {
						ask()
					}
					return nil
				})
				if time.Sleep(c.since); c.since > 0 {
					ask()
				}
				wantViolation(t, j, c.want)
			})
		})
	}
}

func write(h *history, value string, result writeResult) {
	h.record(value, func() writeResult { return result })
	time.Sleep(time.Second)
}

func TestReplacedDataLastsNoLongerThanItsLag(t *testing.T) {
	for name, c := range map[string]struct {
		age   time.Duration
		stale bool
		want  violation
	}{
		"within":          {time.Second, false, ""},
		"past":            {changingLag, false, wrongAnswer},
		"marked as stale": {changingLag, true, ""},
		"stale for long":  {staleLag, true, wrongAnswer},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				j, h := newChecker(), new(history)
				write(h, "192.0.2.1", acknowledged)
				write(h, "192.0.2.2", acknowledged)
				time.Sleep(c.age)
				x := rightExchange()
				if x.history, x.lag = h, changingLag; c.stale {
					markStale(&x)
				}
				j.checkExchange(x)
				wantViolation(t, j, c.want)
			})
		})
	}
}

func TestOnlyTheLastAcknowledgedWriteOrALaterCutOneMayBeStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := new(history)
		write(h, "replaced", acknowledged)
		write(h, "last", acknowledged)
		write(h, "refused", refused)
		write(h, "cut", unknown)
		for value, want := range map[string]violation{"last": "", "cut": "", "replaced": lostData, "refused": lostData, "": lostData} {
			j := newChecker()
			j.checkStored("zone", h, value, nil)
			wantViolation(t, j, want)
		}
	})
}

func TestFailedWriteNeedsAFault(t *testing.T) {
	j := newChecker()
	j.checkWrite("import", time.Now(), refused, errors.New("no space"))
	wantViolation(t, j, unexplained)
}

func TestMemoryMustBeFlat(t *testing.T) {
	sawtooth := []float64{50, 60, 70, 62, 58}
	if err := checkFlat([][]float64{sawtooth, sawtooth, append(slices.Clone(sawtooth), 200)}); err != nil {
		t.Errorf("one burst: %v", err)
	}
	for name, rounds := range map[string][][]float64{
		"rising":     {sawtooth, {54, 64, 74, 66, 62}, {58, 68, 78, 70, 66}},
		"unmeasured": {sawtooth, nil},
	} {
		if checkFlat(rounds) == nil {
			t.Errorf("%s memory passes", name)
		}
	}
}
