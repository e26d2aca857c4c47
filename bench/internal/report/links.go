//go:build linux

package report

import "fmt"

// Links are the shaped links of a cell, and who loads them. Zero means unshaped.
type Links struct {
	// Mbit is each link's speed, each way, in Mbit/s.
	Mbit int `json:"link_mbit,omitzero"`
	// QueueMs is the depth of each host's own queue.
	QueueMs   int  `json:"queue_ms,omitzero"`
	OneSender bool `json:"one_sender,omitzero"`
}

// LinkLimit is the most payload, in MB/s, that any system could deliver at every
// member over the cell's links. It takes off only the Ethernet, IPv4 and UDP
// headers of full frames, so a system's own headers count against it.
func (c Cell) LinkLimit() float64 {
	const payload, frame = 1472, 1514
	limit := float64(c.Mbit) / 8 * payload / frame
	if c.OneSender {
		return limit
	}
	// A member's own messages do not come in over its link.
	return limit * float64(c.Members) / float64(c.Members-1)
}

// SendersName names a setting of [Links.OneSender].
func SendersName(one bool) string {
	if one {
		return "one"
	}
	return "all"
}

func (l Links) describe() string {
	who := "all send"
	if l.OneSender {
		who = "one sends"
	}
	return fmt.Sprintf("%d Mbit/s, %d ms queue, %s", l.Mbit, l.QueueMs, who)
}
