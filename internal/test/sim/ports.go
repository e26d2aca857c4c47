package sim

import "github.com/urgc/urgc/internal/wire"

func hasEnded(n *Node) bool { return !n.Alive() }

// checkPort asks the host at a member's last known address whether its process has ended.
func (n *Node) checkPort(id wire.MemberID) {
	w := n.w
	if asked := w.at(n.link.Address(id)); asked == nil || w.Refuses == nil || !w.Refuses(asked) {
		return
	}
	w.After(2*w.LAN.Delay, func() {
		if n.Alive() {
			n.Entity.PortClosed(w.now, id)
		}
	})
}
