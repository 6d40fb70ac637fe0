package main

import (
	"errors"
	"slices"
)

// cleanups is what must be undone when its owner closes, the last first.
type cleanups struct{ steps []func() error }

func (c *cleanups) later(step func() error) { c.steps = append(c.steps, step) }

func (c *cleanups) close() (err error) {
	for _, step := range slices.Backward(c.steps) {
		err = errors.Join(err, step())
	}
	c.steps = nil
	return err
}

// undo is close for a deferred call, and adds its error to the caller's.
func (c *cleanups) undo(err *error) { *err = errors.Join(*err, c.close()) }

// undoOnError is undo for a constructor.
func (c *cleanups) undoOnError(err *error) {
	if *err != nil {
		c.undo(err)
	}
}
