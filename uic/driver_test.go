package uic

import (
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// retrier is a client that is short of CPU: its next retry is due before the others
// have had their turns.
type retrier struct {
	machine
	clock
	steps *atomic.Int64
}

func (r retrier) step(wire.Time) wire.Time {
	const cost = 20 * time.Microsecond
	r.steps.Inc()
	for until := r.now() + cost; r.now() < until; {
		continue
	}
	return r.now() + cost
}

func (retrier) publish(wake.Signal) error { return nil }
func (retrier) stop(cause error) error    { return cause }

type unusedTransport struct{ transport.Transport }

func (unusedTransport) Close() error { return nil }

// The readers wait where those of sockets do, in the scheduler's global queue. The test
// counts turns, so the speed of the machine does not matter.
func TestClientsRetriesDoNotStarveTheirReaders(t *testing.T) {
	const clients, readers, reads = 50, 100, 5
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	var steps atomic.Int64
	for range clients {
		d := newClientDriver(unusedTransport{})
		d.machine = retrier{clock: d.clock, steps: &steps}
		d.workers.Go(d.run)
		defer d.workers.Wait()
		defer d.do(func() { d.stop(ErrClosed) })
	}
	for steps.Load() < 2*clients {
		runtime.Gosched()
	}

	before := steps.Load()
	var reading sync.WaitGroup
	for range readers {
		reading.Go(func() {
			for range reads {
				runtime.Gosched()
			}
		})
	}
	reading.Wait()
	retries := float64(steps.Load()-before) / clients / reads
	t.Logf("%.1f retries of each client for each read", retries)
	assert.Less(t, retries, 10.0)
}
