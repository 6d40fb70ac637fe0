package upstream

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/logging"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

var (
	errNoReply     = errors.New("no reply in time")
	errTruncated   = errors.New("the reply is truncated")
	errOversized   = errors.New("the reply is longer than max_udp_size")
	errMalformed   = errors.New("the reply is malformed")
	errWrongSubnet = errors.New("the reply is for another client subnet")
	errBusy        = errors.New("too many queries are waiting for upstream servers")
	errHungUp      = errors.New("the server closed the connection")
	errSuperseded  = errors.New("the reply came another way first")
)

func isAny(err error, targets ...error) bool {
	return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
}

// isLocalError reports whether a failure says nothing about the server.
func isLocalError(err error) bool {
	return isAny(err, context.Canceled, context.DeadlineExceeded, errClosed, errBusy, logging.ErrPanic,
		unix.EMFILE, unix.ENFILE, unix.ENOBUFS, unix.ENOMEM, unix.ENOSPC, unix.EAGAIN, unix.EADDRINUSE)
}

// resultError turns a failure into the error that Result promises.
func resultError(addr netip.AddrPort, err error) error {
	cause := &wire.Error{Code: wire.EDENetworkError, Text: addr.String() + ": " + plainWords.Replace(err.Error())}
	if isAny(err, errNoReply, context.DeadlineExceeded) {
		cause.Code = wire.EDENoReachableAuthority
	}
	if isAny(err, context.Canceled, context.DeadlineExceeded) {
		return &interruptedError{cause, err}
	}
	return cause
}

type interruptedError struct {
	shown  *wire.Error
	reason error
}

func (e *interruptedError) Error() string   { return e.shown.Text }
func (e *interruptedError) Unwrap() []error { return []error{e.shown, e.reason} }

var plainWords = strings.NewReplacer(
	context.DeadlineExceeded.Error(), "no reply before the query's time ran out",
	context.Canceled.Error(), "the reply is no longer needed",
)

// connectionCause strips what package net adds to an error: clients see the
// text, and our own addresses are not their business.
func connectionCause(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno
	}
	if cause := quicCause(err); cause != nil {
		return cause
	}
	switch {
	case isAny(err, context.Canceled, net.ErrClosed):
		return errClosed
	case isAny(err, context.DeadlineExceeded, os.ErrDeadlineExceeded):
		return errNoReply
	case isAny(err, io.EOF, io.ErrUnexpectedEOF):
		return errHungUp
	}
	return err
}
