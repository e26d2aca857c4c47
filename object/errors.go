package object

import (
	"errors"
	"fmt"
	"slices"

	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/uic"
)

// ErrAborted means that the group took the call, and that it changed nothing. A call
// that fails matches exactly one of this, uic.ErrNotSent and uic.ErrOutcomeUnknown.
//
// If an operation returned the error, it also matches each error that has the text of
// that one, or of one that it wraps. So errors.Is finds your own sentinels.
var ErrAborted = errors.New("aborted")

// These are causes of ErrAborted, as are uic.ErrFull and uic.ErrTooLarge.
var (
	// ErrNoObject means that the group has no such object, or the object no such operation.
	ErrNoObject = errors.New("unknown object or operation")
	// ErrUnreachable means that none of the object's hosts is in the group.
	ErrUnreachable = errors.New("the object has no host")
	// ErrDeadlock means that the call was aborted to let others through. It may be made again.
	ErrDeadlock = errors.New("deadlock")
)

var causes = map[calls.Code]error{
	calls.Unknown: ErrNoObject, calls.Unreachable: ErrUnreachable, calls.Deadlock: ErrDeadlock,
	calls.Full: uic.ErrFull, calls.TooLarge: uic.ErrTooLarge,
}

// abortError is a failure as the caller sees it.
type abortError struct{ *calls.Failure }

func (e abortError) Error() string { return e.Text }

func (e abortError) Is(target error) bool {
	if target == uic.ErrNotSent || target == uic.ErrOutcomeUnknown {
		return false // they may be among the causes, but were not this call's outcome
	}
	return target == ErrAborted || target == causes[e.Code] || slices.Contains(e.Causes, calls.Clip(target.Error()))
}

func errorOf(f *calls.Failure) error {
	switch {
	case f == nil:
		return nil
	case f.Code == calls.Lost:
		return outcomeUnknown(errors.New(f.Text))
	}
	return abortError{f}
}

// failureOf prepares an operation's error for its journey.
func failureOf(err error) *calls.Failure {
	if err == nil {
		return nil
	}
	f := calls.Fail(calls.Failed, "%v", err)
	for todo := []error{err}; len(todo) != 0; todo = todo[1:] {
		if todo[0] == nil {
			continue
		}
		f.Wrap(todo[0].Error())
		switch e := todo[0].(type) { //nolint:errorlint // this is the walk
		case abortError:
			f.Code = e.Code
			for _, cause := range e.Causes {
				f.Wrap(cause)
			}
		case interface{ Unwrap() error }:
			todo = append(todo, e.Unwrap())
		case interface{ Unwrap() []error }:
			todo = append(todo, e.Unwrap()...)
		}
	}
	return f
}

func notSent(cause error) error { return fmt.Errorf("%w: %w", uic.ErrNotSent, cause) }

func outcomeUnknown(cause error) error { return fmt.Errorf("%w: %w", uic.ErrOutcomeUnknown, cause) }
