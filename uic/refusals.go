package uic

import (
	"errors"
	"fmt"
	"io/fs"
	"time"
)

// refusalLasts is how long a refused send is held against the host.
const refusalLasts = 2 * time.Second

// refusals remembers that the host's own firewall has stopped a datagram. Nothing else
// shows it: the process hears everyone, and nobody hears it.
type refusals struct {
	latest error
	at     time.Time
}

func (r *refusals) note(sendErr error) {
	if sendErr != nil && errors.Is(sendErr, fs.ErrPermission) {
		r.latest, r.at = sendErr, time.Now()
	}
}

func (r *refusals) problems() []networkProblem {
	if r.latest == nil || time.Since(r.at) > refusalLasts {
		return nil
	}
	return []networkProblem{{"this host refuses to send", fmt.Sprintf("%v: let UDP out through its firewall", r.latest)}}
}
