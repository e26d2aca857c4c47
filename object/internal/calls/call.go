// Package calls is the protocol of package object, as a plain state machine: one Node
// for each member.
//
// What members must agree on follows from ordered messages alone: the catalog, the open
// transactions, the queues of objects with several hosts, and the committed rows. Early
// messages only drive work that is still tentative, so losing one loses nothing.
package calls

import (
	"fmt"
	"slices"
	"strings"

	"github.com/urgc/urgc/object/internal/schedule"
)

// Bounds on what is declared, sent and kept.
const (
	MaxName    = 255
	MaxOps     = schedule.MaxModes - 1 // one mode is kept for operations that a new schema lacks
	MaxObjects = 1024
	MaxLegs    = 64
	MaxKeys    = 1024
	MaxValue   = 1 << 20 // a call's arguments and keys, or a result
	MaxDepth   = 16
	// MaxPending is how many calls one member may have under way. Its runtime sees to that.
	MaxPending = 4096

	maxMembers      = 64
	maxMessage      = 8 << 20
	maxNested       = 1024 // operations under one call
	maxOpen         = 16384
	maxOpenBytes    = 64 << 20
	maxBacklog      = 65536
	maxBacklogBytes = 64 << 20
	maxEdges        = 1 << 16
	maxText         = 1024
	maxCauses       = 16
)

// Order is a place in the total order. A transaction is named by that of its request.
type Order uint64

// Nonce tells one life of a member from its others.
type Nonce uint64

// Serial counts a member's calls from outside any operation.
type Serial uint64

// Leg is one destination of a call.
type Leg struct {
	Object, Op string
	Keys       []string // sorted, without repeats
	Arg        []byte
}

// Call asks for operations, of which the first Need to succeed take effect.
type Call struct {
	Legs []Leg
	Need int
	// ToAll adds a second round, in which those that succeeded hear the responses.
	ToAll bool
}

// Size counts the bytes that MaxValue bounds.
func (c *Call) Size() (n int) {
	for i := range c.Legs {
		n += len(c.Legs[i].Arg)
		for _, key := range c.Legs[i].Keys {
			n += len(key)
		}
	}
	return n
}

// Code says why a call failed.
type Code uint8

// With all but Lost, the call has changed nothing.
const (
	Failed Code = iota // the operation said so, or broke a rule
	Unknown
	Unreachable
	Deadlock
	Full
	TooLarge
	Undone // another part of the call decided its fate
	Lost   // the caller's member lost its place
	codes  = iota
)

// Failure is an error that can cross the network.
type Failure struct {
	Code Code
	Text string
	// Causes are the texts of the errors that it wraps.
	Causes []string
}

// Fail makes a failure.
func Fail(code Code, format string, args ...any) *Failure {
	return &Failure{Code: code, Text: Clip(fmt.Sprintf(format, args...))}
}

// Clip shortens a text to what a Failure can carry.
func Clip(text string) string { return text[:min(len(text), maxText)] }

// Wrap adds a cause, if there is room.
func (f *Failure) Wrap(cause string) {
	if cause = Clip(cause); len(f.Causes) < maxCauses && !slices.Contains(f.Causes, cause) {
		f.Causes = append(f.Causes, cause)
	}
}

// Answer is what one leg came to.
type Answer struct {
	Leg     int
	Result  []byte
	Failure *Failure
}

// Outcome is what a call came to. Answers has one for each leg, or none if all share the Failure.
type Outcome struct {
	Failure *Failure
	Answers []Answer
}

// Waiter is told a call's outcome, once.
type Waiter interface{ Settle(Outcome) }

// path names an operation in its transaction. It has one step for each level of nesting:
// the number of the call in two bytes, the leg, and the round.
type path string

const step = 4

func (p path) call(n int) path { return p + path([]byte{byte(n >> 8), byte(n)}) }

// leg is the prefix of both rounds, and of all that they call.
func (p path) leg(leg int) path { return p + path([]byte{byte(leg)}) }

func (p path) round(second bool) path {
	if second {
		return p + "\x01"
	}
	return p + "\x00"
}

func (p path) split() (call path, leg int, second bool) {
	n := len(p) - 2
	return p[:n], int(p[n]), p[n+1] != 0
}

func (p path) under(prefix path) bool { return strings.HasPrefix(string(p), string(prefix)) }

// rootCall is the call that opens a transaction.
const rootCall path = "\x00\x00"
