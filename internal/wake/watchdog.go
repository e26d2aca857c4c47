package wake

import (
	"sync"
	"time"
)

// watchParts is how many waits make up a Watchdog's time. A pause uses up only one.
const watchParts = 10

// Watchdog times something that is blamed if it takes too long. Unlike a timer, it does
// not run out while the whole process is paused.
type Watchdog struct {
	mu    sync.Mutex
	timer *time.Timer
	left  int // waits; zero once it is over
}

// Watch calls late, on a goroutine of its own, once the process has run for d.
func Watch(d time.Duration, late func()) *Watchdog {
	w := &Watchdog{left: watchParts}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer = time.AfterFunc(d/watchParts, func() {
		if w.waited(d / watchParts) {
			late()
		}
	})
	return w
}

// waited reports whether that was the last wait, and otherwise begins the next.
func (w *Watchdog) waited(next time.Duration) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.left == 0 {
		return false
	}
	if w.left--; w.left != 0 {
		w.timer.Reset(next)
	}
	return w.left == 0
}

// Stop does not wait for a call that has begun.
func (w *Watchdog) Stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.left = 0
	w.timer.Stop()
}

// AfterRunning is After for the time of a Watchdog.
func AfterRunning(stop <-chan struct{}, d time.Duration) bool {
	late := NewSignal()
	defer Watch(d, late.Raise).Stop()
	select {
	case <-late:
		return true
	case <-stop:
		return false
	}
}
