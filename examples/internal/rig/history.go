//go:build linux

package rig

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/uic"
)

// Fault is Storm, Pauses or Outages.
type Fault func(count func() int)

// Player is one of the clients that make a history.
type Player struct {
	*uic.Client
	ID   int
	Rand *rand.Rand
}

// Turn makes a player's nth operation, and gives what the model is to see of it. With
// a nil input, the history leaves it out.
type Turn func(ctx context.Context, n int) (input, output any, err error)

// History has players take turns while the faults strike one after another. No turn may
// fail or be left open. The pause before each keeps the history small enough to check.
func (r *Rig) History(players int, pause time.Duration, play func(Player) Turn, faults ...Fault) (history []porcupine.Operation) {
	r.t.Helper()
	var mu sync.Mutex
	var playing sync.WaitGroup
	start := time.Now()
	stopped, stop := context.WithCancel(r.t.Context())
	ctx, cancel := context.WithTimeout(r.t.Context(), 3*patience)
	defer func() { cancel(); stop(); playing.Wait() }()
	for id := range players {
		turn := play(Player{r.Dial(id), id, rand.New(rand.NewPCG(uint64(id), 0))})
		playing.Go(func() {
			for n := 0; stopped.Err() == nil; n++ {
				time.Sleep(pause)
				op := porcupine.Operation{ClientId: id, Call: int64(time.Since(start))}
				var err error
				if op.Input, op.Output, err = turn(ctx, n); !assert.NoError(r.t, err) {
					return
				}
				if op.Return = int64(time.Since(start)); op.Input != nil {
					mu.Lock()
					history = append(history, op)
					mu.Unlock()
				}
			}
		})
	}
	for _, fault := range faults {
		fault(func() int {
			mu.Lock()
			defer mu.Unlock()
			return len(history)
		})
	}
	stop()
	playing.Wait()
	r.t.Logf("%d operations in %v", len(history), time.Since(start))
	return history
}
