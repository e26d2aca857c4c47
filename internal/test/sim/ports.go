package sim

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

func hasEnded(n *Node) bool { return !n.Alive() }

// checkPort asks a member's host whether its process has ended.
func (n *Node) checkPort(id wire.MemberID) {
	w := n.w
	asked := slices.IndexFunc(w.Nodes, func(o *Node) bool { return o.ID == id })
	if asked < 0 || w.Refuses == nil || !w.Refuses(w.Nodes[asked]) {
		return
	}
	w.After(2*w.LAN.Delay, func() {
		if n.Alive() {
			n.Entity.PortClosed(w.now, id)
		}
	})
}
