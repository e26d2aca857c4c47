package lab

import (
	"fmt"

	"github.com/vishvananda/netlink"
)

func (n *namespace) queueDrops(name string) (uint64, error) {
	link, err := n.links.LinkByName(name)
	if err != nil {
		return 0, err
	}
	qdiscs, err := n.links.QdiscList(link)
	if err != nil {
		return 0, err
	}
	for _, q := range qdiscs {
		if tbf, ok := q.(*netlink.Tbf); ok && tbf.Statistics != nil && tbf.Statistics.Queue != nil {
			return uint64(tbf.Statistics.Queue.Drops), nil
		}
	}
	return 0, fmt.Errorf("%s is not shaped", name)
}
