package objects

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"go.uber.org/atomic"
)

// A run checks by itself that the results add up to the calls.
func TestEverySystemCountsRight(t *testing.T) {
	for _, s := range systems {
		_, err := measure(t.Context(), Options{Length: 50 * time.Millisecond, Interface: "lo"}, scenario{keys: 3, depth: 16}, s)
		assert.NoError(t, err, s.name)
	}
}

func TestCheckFindsALostUpdate(t *testing.T) {
	l := &load{highest: make([]atomic.Int64, 1)}
	l.done.Store(2)
	l.highest[0].Store(1)
	assert.Error(t, l.check())
}
