package sim

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// checkVoters follows each step of a member, and holds that a durable group keeps its
// votes: they never fall below the floor unless somebody has asked to go.
func (n *Node) checkVoters() {
	w, voters := n.w, n.Entity.View()
	n.wasZombie = n.wasZombie || n.Entity.Suicide() != nil
	if !w.Durable || voters == nil {
		return
	}
	w.keepsVotes = w.keepsVotes || !slices.ContainsFunc(w.Nodes[:w.Founders], func(o *Node) bool {
		return !o.Registry().Features.Covers(wire.FeatureVoters) || o.Entity.View() == nil || o.Entity.View().Number != 1
	})
	if w.keepsVotes && voters.Size() < min(cmp.Or(w.Member.MinVoters, 3), w.Founders) && len(w.removed) == 0 && len(w.groups) == 1 &&
		!slices.ContainsFunc(w.Nodes, func(o *Node) bool { return o.app.leaving || o.wasZombie }) {
		w.Fail(fmt.Errorf("%v: voters: only %d are left", n, voters.Size()))
	}
}
