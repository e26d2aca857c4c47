package wake

import (
	"context"
	"fmt"
	"io"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestALoopStepsOnSignalsAndDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, start := NewSignal(), time.Now()
		for _, at := range []int{1, 3, 4, 20} {
			time.AfterFunc(time.Duration(at)*time.Second, s.Raise)
		}
		// The deadline is kept, has passed already, is set, is moved, and is taken back.
		asks := []int{2, 2, 2, 10, 5, 0}
		var steps []string
		err := s.Loop(nil, func(due bool) (next time.Time, _ error) {
			if steps = append(steps, fmt.Sprint(time.Since(start), due)); len(steps) > len(asks) {
				return next, io.EOF
			}
			if ask := asks[len(steps)-1]; ask != 0 {
				next = start.Add(time.Duration(ask) * time.Second)
			}
			return next, nil
		})
		assert.ErrorIs(t, err, io.EOF)
		assert.Equal(t, []string{"0s true", "1s false", "2s true", "2s true", "3s false", "4s false", "20s false"}, steps)
	})
}

func TestRaisesDuringAStepGiveOneMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		s, steps := NewSignal(), 0
		assert.NoError(t, s.Loop(ctx.Done(), func(bool) (never time.Time, _ error) {
			if steps++; steps == 1 {
				s.Raise()
				s.Raise()
			}
			return never, nil
		}))
		assert.Equal(t, 2, steps)
	})
}

func TestABroadcastWakesAllWhoWaitAndNoLaterOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		var mu sync.Mutex
		var b Broadcast
		var waiters sync.WaitGroup
		var woken []time.Duration
		start := time.Now()
		wait := func() {
			mu.Lock()
			defer mu.Unlock()
			b.Wait(ctx, &mu)
			woken = append(woken, time.Since(start))
		}
		waiters.Go(wait)
		waiters.Go(wait)
		assert.True(t, After(ctx.Done(), time.Second))
		mu.Lock()
		b.Raise()
		mu.Unlock()
		waiters.Go(wait)
		assert.False(t, After(ctx.Done(), time.Hour))
		waiters.Wait()
		assert.Equal(t, []time.Duration{time.Second, time.Second, 5 * time.Second}, woken)
	})
}
