package clag

import (
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// handoverPatience is how long a leaver waits for a copy that gets no further.
const handoverPatience = 10 * time.Second

// handover keeps a durable member from leaving while the group's past is on its disk
// alone, and another member is copying it.
type handover struct {
	standing   *standing
	storage    storage
	negotiator *negotiator

	copiedTo wire.Order // the sum of the copiers' first events
	giveUpAt wire.Time
}

func (h *handover) pending(now wire.Time) bool {
	gc, first := h.standing.gc, h.storage.condition().FirstEvent
	if first == 0 || h.standing.pledged == 0 {
		return false
	}
	var copiedTo wire.Order
	copying, mute := false, gc.Watch().Mute(3*groupview.Heartbeat)
	for r := range (gc.View().All() &^ wire.Only(gc.Self())).Ranks {
		peer, known := h.negotiator.condition(gc.View().Members[r].ID)
		switch has := peer.Disk.FirstEvent; {
		case gc.Watch().Peer(r).Report.Leaving, known && !peer.Durable:
		case has != 0 && (has <= first || !peer.Disk.Incomplete):
			return false
		case !mute.Has(r):
			copying, copiedTo = true, copiedTo+has
		}
	}
	if h.giveUpAt == 0 || copiedTo != h.copiedTo {
		h.copiedTo, h.giveUpAt = copiedTo, now+handoverPatience
	}
	return copying && now < h.giveUpAt
}
