//go:build linux

package guest

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/uic"
)

func TestATallyNoticesACallThatIsRepeatedOrLost(t *testing.T) {
	fault := func(numbers ...uint64) string {
		state := newTally(counting)
		for _, n := range numbers {
			state.add(caller{"x", n})
		}
		return state.Answer.Fault
	}
	assert.Empty(t, fault(1, 2, 3))
	assert.Equal(t, "call 1 of x has followed its call 1", fault(1, 1, 2))
	assert.Equal(t, "call 3 of x has followed its call 1", fault(1, 3))
}

func TestTheCounterNoticesATimerThatEndsTwiceAndAClockThatGoesBack(t *testing.T) {
	var faults string
	s := newCounter(func(r judge.Report) { faults += r.Fault })
	s.UseClock(&uic.Clock{})
	s.Timers["t"] = 1
	s.Expire("t", func(uic.Order, []byte) {})
	assert.Empty(t, faults)
	s.Now = s.Now.Add(1)
	s.Expire("t", nil)
	assert.Regexp(t, "is not set.*went back", faults)
}

func TestOnlyFaultsExplainAnError(t *testing.T) {
	assert.True(t, explained(fmt.Errorf("%w: %w", uic.ErrOutcomeUnknown, uic.ErrSessionExpired)))
	assert.False(t, explained(fmt.Errorf("%w: %w", uic.ErrNotSent, uic.ErrFull)))
	assert.False(t, explained(errors.New("anything else")))
}
