package netif

import (
	"errors"
	"sync"
	"time"

	"go.uber.org/atomic"
)

const (
	// pollEvery leaves most of a second for the group to take up its work again.
	pollEvery = 200 * time.Millisecond
	// recheckEvery is for what is not announced, such as a route.
	recheckEvery = 5 * time.Second
	// workingFor is how long before a recheck a sign of life makes it needless.
	workingFor = time.Second
	// gather lets the steps of one change, such as a removal and an addition, be seen together.
	gather = 20 * time.Millisecond
	// restFactor spaces the listings of a host that has thousands of interfaces, which
	// come and go all the time.
	restFactor = 10
)

var errAskedToPoll = errors.New("polling was asked for")

// Watcher follows the network namespace of the thread that made it.
type Watcher struct {
	system  system
	polling error // why nothing is announced; nil if changes are
	wake    chan struct{}
	working atomic.Bool
	closed  chan struct{}
	workers sync.WaitGroup
}

// NewWatcher starts to note changes, so that none is missed between a List and Run.
func NewWatcher(poll bool) *Watcher {
	w := &Watcher{wake: make(chan struct{}, 1), closed: make(chan struct{}), polling: errAskedToPoll}
	w.system.open()
	if !poll {
		w.polling = w.system.subscribe()
	}
	if w.polling == nil {
		w.workers.Go(func() { w.system.listen(w.Wake, w.closed) })
	}
	return w
}

// Polling says why the watcher polls, or is nil if the system announces changes.
func (w *Watcher) Polling() error { return w.polling }

// List returns the interfaces in the order of their indexes. Call it from the thread
// that made the watcher, or from the function that Run calls.
func (w *Watcher) List() ([]Interface, error) { return list(w.polling == nil) }

// Wake makes Run look soon.
func (w *Watcher) Wake() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// Working says that the network is doing its job. While that is said often, only an announced
// change is looked at, so a process with a thousand watchers does not spend its time on listings.
func (w *Watcher) Working() {
	if !w.working.Load() {
		w.working.Store(true)
	}
}

// Run calls look in the background, in the watched namespace, whenever something may
// have changed. If look reports that it is not content, it is soon called again.
func (w *Watcher) Run(look func() (content bool)) {
	w.workers.Go(func() {
		for content := false; ; {
			if !w.awaitReason(content && w.polling == nil) || !w.sleep(gather, nil) {
				return
			}
			start := time.Now()
			content = false
			w.system.enter(func() { content = look() })
			// The rest is bounded, or a host that is merely busy would be slow to follow.
			if !w.sleep(min(restFactor*time.Since(start), pollEvery), nil) {
				return
			}
		}
	})
}

// awaitReason returns when it is time to look.
func (w *Watcher) awaitReason(calm bool) (open bool) {
	if !calm {
		return w.sleep(pollEvery, w.wake)
	}
	for wait := recheckEvery - workingFor; ; wait = workingFor {
		w.working.Store(wait != workingFor) // the first wait only sets the least distance
		select {
		case <-w.closed:
			return false
		case <-w.wake:
			return true
		case <-time.After(wait):
		}
		if !w.working.Load() {
			return true
		}
	}
}

func (w *Watcher) sleep(d time.Duration, wake <-chan struct{}) (open bool) {
	select {
	case <-w.closed:
		return false
	case <-wake:
	case <-time.After(d):
	}
	return true
}

// Close returns once look is not running and will not run again. Call it once.
func (w *Watcher) Close() {
	close(w.closed)
	w.system.unsubscribe()
	w.workers.Wait()
	w.system.close()
}
