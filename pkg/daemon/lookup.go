package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/admin/api"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/resolver/dnssec"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// Security is what DNSSEC says of an answer (RFC 4033 §5).
type Security string

// The four verdicts. That of a chain of aliases is that of its weakest step.
const (
	Secure        Security = "secure"
	Insecure      Security = "insecure"      // provably unsigned
	Bogus         Security = "bogus"         // failed validation
	Indeterminate Security = "indeterminate" // not validated, or under no trust anchor
)

// An Answer is the result of a lookup. It has no signatures or proofs.
type Answer struct {
	Rcode     int      // such as dns.RcodeSuccess or dns.RcodeNameError
	Records   []dns.RR // the chain of aliases, and then the records asked for
	Authority []dns.RR // the SOA of a denial
	Security  Security
	// Cause says why the lookup failed, or why the answer is stale or bogus. It may be nil.
	Cause *Cause
}

// A Cause is an Extended DNS Error (RFC 8914).
type Cause struct {
	Code uint16 // such as dns.ExtendedErrorCodeSignatureExpired
	Text string
}

func (c *Cause) Error() string { return fmt.Sprintf("%s (%s)", c.Text, wire.EDE(c.Code)) }

// Lookup resolves one question with a Resolver of its own, and so with an empty cache.
func Lookup(ctx context.Context, cfg *config.Config, name string, qtype uint16) (Answer, error) {
	r, err := NewResolver(cfg, nil)
	if err != nil {
		return Answer{}, err
	}
	defer r.Close()
	return r.Lookup(ctx, name, qtype)
}

// A Resolver answers through all of a config's routes, with a cache in memory.
// It listens nowhere and makes no file. It is safe for concurrent use.
type Resolver struct{ engine *engine.Engine }

// NewResolver returns a Resolver for cfg, which must not be changed afterwards.
// It takes in the scripts and zones of the state folder if that exists and no
// daemon holds it. A nil log discards the log.
func NewResolver(cfg *config.Config, log *slog.Logger) (*Resolver, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	e, err := engine.New(cfg, engine.Options{Access: engine.ReadOnly, Logger: orDiscard(log)})
	if err != nil {
		return nil, err
	}
	return &Resolver{e}, nil
}

// Lookup resolves a name for a type such as dns.TypeA. That the name or the
// records don't exist is an answer, and no error. After a failure to resolve,
// the Answer has its Rcode and Security, and the error wraps its Cause.
func (r *Resolver) Lookup(ctx context.Context, name string, qtype uint16) (Answer, error) {
	parsed, err := wire.ParseName(name)
	if err != nil {
		return Answer{}, err
	}
	q := wire.NewQuestion(parsed, wire.Type(qtype))
	msg, status := r.engine.Lookup(ctx, q.Name, q.Type, false)
	if dnssec.EndsInCompactDenial(q.Name, msg) {
		msg.Rcode = wire.NXDomain // the caller gets no proof to read that from
	}
	answer := Answer{
		Rcode: int(msg.Rcode), Security: Security(status.String()),
		Records: api.RRs(msg.Answer, q.Type, false), Authority: api.RRs(msg.Authority, q.Type, false),
	}
	failure := errors.New(msg.Rcode.String())
	if msg.Cause != nil {
		answer.Cause = &Cause{Code: uint16(msg.Cause.Code), Text: api.Printable(msg.Cause.Text)}
		failure = answer.Cause
	}
	if msg.Rcode == wire.NoError || msg.Rcode == wire.NXDomain {
		return answer, nil
	}
	return answer, fmt.Errorf("look up %s: %w", q, errors.Join(failure, ctx.Err()))
}

// Close ends the Resolver's work and releases its sockets.
func (r *Resolver) Close() error { return r.engine.Close() }

// Lookup is Resolver.Lookup with the daemon's routes and cache.
func (d *Daemon) Lookup(ctx context.Context, name string, qtype uint16) (Answer, error) {
	return (&Resolver{d.engine}).Lookup(ctx, name, qtype)
}
