package uic

import (
	"time"

	"github.com/urgc/urgc/internal/wake"
)

// longCall is how long one call of a service may last before the replica warns of it.
const longCall = 10 * time.Second

// watchService warns of a call that keeps the service's turn. It asks for the turn now and
// then, so that Apply pays nothing for being watched.
func (r *Replica) watchService(stop <-chan struct{}) {
	for wake.After(stop, time.Second) {
		warning := time.AfterFunc(longCall, func() {
			r.member.cfg.Logger.Warn("one call of the service has lasted 10 s, and this replica applies nothing meanwhile: "+
				"if it calls Request, Read, Inspect, Ready or Stop, it waits for itself, so hand that to a goroutine", "member", r.member.cfg.Name)
		})
		select {
		case r.state.turn <- struct{}{}:
			r.state.unlock()
		case <-stop:
		}
		warning.Stop()
	}
}
