package uic

import (
	"errors"
	"fmt"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// A request that fails matches exactly one of these, and also its cause.
var (
	// ErrNotSent means that no member will ever deliver the message.
	ErrNotSent = errors.New("not sent")
	// ErrOutcomeUnknown means that the message may yet be delivered, or may
	// have been. Sending it again could deliver it twice.
	ErrOutcomeUnknown = errors.New("outcome unknown")
)

var (
	// ErrConfig marks a mistake in the settings, or in a call's names or options.
	ErrConfig = errors.New("bad settings")
	// ErrTooLarge refuses a message of more than MaxMessage bytes, or a value above its own bound.
	ErrTooLarge = errors.New("message too large")
	// ErrClosed follows Close and Leave.
	ErrClosed = errors.New("closed")
	// ErrSecondReader refuses a second loop over the same indications, jobs or events.
	ErrSecondReader = errors.New("another loop is reading already: read in one place")
	// ErrNameTaken stops the second of two live processes with one name.
	ErrNameTaken = clag.ErrNameTaken
	// ErrDamaged stops a member whose DataDir does not hold what was written to it.
	ErrDamaged = wal.ErrDamaged
	// ErrTooOld refuses a feature that some member lacks. It also stops a member or
	// client that lacks a feature which its group has switched on.
	ErrTooOld = wire.ErrTooOld
	// ErrCloned stops one of two processes that run on copies of one DataDir.
	ErrCloned = clag.ErrCloned
	// ErrContradicted stops, at every start, a member whose log differs from the majority's.
	ErrContradicted = clag.ErrContradicted
	// ErrSuperseded stops, at every start, a member whose group ForceNewGroup has replaced.
	ErrSuperseded = clag.ErrSuperseded
	// ErrRemoved stops a member that RemoveMember has named.
	ErrRemoved = clag.ErrRemoved
	// ErrNeeded refuses to remove a member without which the group would lose its
	// majority or some of its log.
	ErrNeeded = errors.New("the group needs that member")
	// ErrNoMember refuses to remove a name that the group does not expect.
	ErrNoMember = errors.New("the group has no such member")
	// ErrHasMajority is the refusal of ForceNewGroup.
	ErrHasMajority = clag.ErrHasMajority
)

// A member that cannot go on without a gap stops itself.
var (
	// ErrSuicide is matched by each of the reasons below, and by ErrUnordered.
	ErrSuicide = clag.ErrSuicide
	// ErrExcluded means that the group went on without this member.
	ErrExcluded = clag.ErrExcluded
	// ErrHistoryLost means that what it missed is in nobody's history any more.
	ErrHistoryLost = clag.ErrHistoryLost
	// ErrStalled means that its application exceeded Config.MaxStall.
	ErrStalled = clag.ErrStalled
)

func notSent(cause error) error { return fmt.Errorf("%w: %w", ErrNotSent, cause) }

func outcomeUnknown(cause error) error { return fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause) }

// badRequest refuses a call for its arguments.
func badRequest(cause error) error { return notSent(fmt.Errorf("%w: %w", ErrConfig, cause)) }

func badConfig(problem string) error { return fmt.Errorf("%w: %s", ErrConfig, problem) }
