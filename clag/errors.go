package clag

import (
	"errors"
	"fmt"

	"github.com/urgc/urgc/internal/wal"
)

// The ways in which an entity ends.
var (
	ErrLeft      = errors.New("left the group")
	ErrNameTaken = errors.New("a live process already has this name: stop it, or choose another name")
	ErrRemoved   = errors.New("an operator has removed this member from the group")

	ErrSuicide     = errors.New("lost its place")
	ErrExcluded    = fmt.Errorf("%w: the group excluded this member", ErrSuicide)
	ErrHistoryLost = fmt.Errorf("%w: this member cannot recover messages that it missed", ErrSuicide)
	ErrStalled     = fmt.Errorf("%w: the application stopped reading for longer than allowed", ErrSuicide)
)

// ErrHasMajority is the refusal of Force.
var ErrHasMajority = errors.New("only a member that has lost its majority, and is not on its way out, can start a new group: " +
	"choose one that holds the log, and wait until its status says that it has no majority")

// ErrCloned stops one of two processes that run as the same member.
var ErrCloned = errors.New("another process runs as this very member, on a copy of its data directory")

// ErrContradicted stops a member whose log is not the majority's.
var ErrContradicted = fmt.Errorf("%w: its log contradicts the group's", wal.ErrRefused)

// ErrSuperseded stops, at every start, a member whose group an operator has given up.
var ErrSuperseded = fmt.Errorf("%w, which an operator forced in its place", ErrOtherGroup)

// ErrOtherGroup stops a member whose directory is not of the group that runs.
var ErrOtherGroup = fmt.Errorf("%w: it belongs to another group than the one that is running", wal.ErrRefused)
