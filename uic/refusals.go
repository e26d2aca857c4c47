package uic

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"
)

// refusalLasts is how long a refused send is held against the host.
const refusalLasts = 2 * time.Second

// refusals remembers that the host's own firewall or routes have stopped a datagram.
// Nothing else shows it: the process hears everyone, and its answers go nowhere.
type refusals struct {
	latest    error
	since, at time.Time
}

func (r *refusals) note(sendErr error) {
	if sendErr == nil || !errors.Is(sendErr, fs.ErrPermission) && !errors.Is(sendErr, syscall.ENETUNREACH) {
		return
	}
	if time.Since(r.at) > refusalLasts {
		r.since = time.Now()
	}
	r.latest, r.at = sendErr, time.Now()
}

func (r *refusals) problems() []networkProblem {
	switch {
	case r.latest == nil || time.Since(r.at) > refusalLasts:
		return nil
	case errors.Is(r.latest, fs.ErrPermission):
		return []networkProblem{{"this host refuses to send", fmt.Sprintf("%v: let UDP out through its firewall", r.latest)}}
	case r.at.Sub(r.since) < refusalLasts:
		return nil // routes come and go with each change of address
	}
	return []networkProblem{{"this host lacks a route", fmt.Sprintf("%v: add one, if a member or a client is there", r.latest)}}
}
