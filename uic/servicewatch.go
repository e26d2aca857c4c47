package uic

import (
	"errors"
	"time"

	"github.com/urgc/urgc/internal/wake"
)

// longCall is how long one call of a service may last before the replica warns of it.
const longCall = 10 * time.Second

var errStuck = errors.New("the member has stopped, but one call of the service has lasted 10 s: " +
	"if it has called Stop, it waited for itself, so hand that to a goroutine")

// watchService warns of a call that keeps the service's turn, and frees whoever waits in
// Stop. It asks for the turn now and then, so that Apply pays nothing for being watched.
func (r *Replica) watchService() {
	for wake.After(r.done, time.Second) {
		var stuck chan<- struct{}
		late := wake.NewSignal()
		watchdog := wake.Watch(longCall, late.Raise)
		for waiting := true; waiting; {
			select {
			case r.state.turn <- struct{}{}:
				r.state.unlock()
				waiting = false
			case <-r.done:
				waiting = false
			case <-late:
				stuck = r.stuck
				r.member.cfg.Logger.Warn("one call of the service has lasted 10 s, and this replica applies nothing meanwhile: "+
					"if it calls Request, Read, Inspect, Ready or Wait, it waits for itself, so hand that to a goroutine", "member", r.member.cfg.Name)
			case stuck <- struct{}{}:
			}
		}
		watchdog.Stop()
	}
}
