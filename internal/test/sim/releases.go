package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// Releases says which features the processes have.
type Releases struct {
	// First lists the hosts whose next process plays the first release. The others
	// have Member.Features.
	First map[Host]bool
}

// featuresOf gives the features of a new process. Nobody starts the first release on
// a directory that it refuses.
func (w *World) featuresOf(h Host, found *wal.Found) wire.Features {
	if w.First[h] && (found == nil || found.Last == nil || found.Last.Head.Pledged == 0) {
		return 0
	}
	return w.Member.Features
}

// Restart stops a process, and starts one of the first release or of this in its place.
func (n *Node) Restart(first bool) *Node {
	n.w.First[n.Host] = first
	n.Crash()
	return n.w.Start(n.Host)
}

// Registry is what the process has made of the log so far.
func (n *Node) Registry() wire.Registry { return n.Entity.Registry() }

// Remove is the operator's removal of a member, at this one. It reports false while
// the feature is off.
func (n *Node) Remove(h Host) bool {
	if on, _ := n.Entity.Feature(n.w.now, wire.FeatureMembers); !on || !n.canSend() {
		return false
	}
	n.app.outbox = append(n.app.outbox, (&wire.GroupOp{Kind: wire.GroupRemove, Names: []string{h.Name()}}).Append(nil))
	n.w.removed = append(n.w.removed, h)
	n.wakeBy(n.w.now)
	n.w.Tracef("%v removes %s", n, h.Name())
	return true
}

// checkFeatures holds that no view has a member that lacks a feature which is on.
func (n *Node) checkFeatures(view []check.Process) {
	on := n.Registry().Features
	for _, other := range n.w.Live() {
		if slices.Contains(view, check.Process(other.ID)) && !other.features.Covers(on) {
			n.w.Fail(fmt.Errorf("%v: features: %v is in the view, and lacks %v", n, other, on))
		}
	}
}

// mixReleases starts each host on either release.
func mixReleases(r *rand.Rand, founders int) Releases {
	first := map[Host]bool{}
	for h := range Host(founders + 3) {
		first[h] = r.IntN(3) == 0
	}
	return Releases{first}
}

// stopRefused plays the operator who is told that a process is too old.
func (s ending) stopRefused() {
	for _, n := range s.Live() {
		if n.features != s.Member.Features && n.Entity.View() == nil && !n.app.leaving &&
			slices.ContainsFunc(s.Live(), func(o *Node) bool { return slices.Contains(o.Status().Refused, n.Host.Name()) }) {
			s.tally["refused an old joiner"]++
			s.First[n.Host] = false
			n.Crash()
		}
	}
}
