package tree

import "github.com/urgc/urgc/internal/site"

// ackBytes is how much an entity reads before it tells its site.
const ackBytes = 512 << 10

// inbox holds what has come until it is read. The site's window bounds it, since only
// what is read is acknowledged.
type inbox struct {
	queue  []delivery
	got    site.Seq
	read   site.Seq
	untold int             // bytes read
	gaps   map[string]bool // the channels whose latest in the queue is a gap
	cut    bool
}

// delivery is an entry of the entity's port, or else a notice.
type delivery struct {
	site.Entry
	seq    site.Seq
	notice Kind
}

func (in *inbox) add(seq site.Seq, e site.Entry) {
	in.got = seq
	switch isGap := e.Kind == site.Gap || e.Kind == site.Lost; {
	case e.Kind == site.Void, e.Kind == site.Refused, isGap && in.gaps[e.Channel]:
		in.pass(e.Size())
		return
	case isGap:
		in.gaps[e.Channel] = true
	case len(in.gaps) != 0:
		delete(in.gaps, e.Channel)
	}
	in.queue = append(in.queue, delivery{Entry: e, seq: seq})
}

// pass counts bytes as read. With no entry left to read, all that has come is, so an
// entity that only emits need never read.
func (in *inbox) pass(bytes int) {
	if in.untold += bytes; len(in.queue) == 0 || len(in.queue) == 1 && in.queue[0].notice != 0 {
		in.read = in.got
	}
}

// setCut adds a notice, or takes back the opposite one if nothing has followed it.
func (in *inbox) setCut(cut bool) {
	last := len(in.queue) - 1
	switch was := in.cut; {
	case was == cut:
	case last >= 0 && in.queue[last].notice != 0:
		in.queue = in.queue[:last]
	case cut:
		in.queue = append(in.queue, delivery{notice: KindCutOff})
	default:
		in.queue = append(in.queue, delivery{notice: KindReconnected})
	}
	in.cut = cut
	in.pass(0)
}

func (in *inbox) pop() delivery {
	d := in.queue[0]
	in.queue[0] = delivery{}
	if in.queue, in.read = in.queue[1:], max(in.read, d.seq); d.notice != 0 {
		in.pass(0)
		return d
	}
	if in.pass(d.Size()); d.Kind == site.Gap || d.Kind == site.Lost {
		delete(in.gaps, d.Channel)
	}
	return d
}

// event is the delivery as it is shown, but that its messages are still packed.
func (d *delivery) event() Event {
	if d.notice != 0 {
		return Event{Kind: d.notice}
	}
	ev := Event{Own: d.Ref != 0, Channel: d.Channel, Site: d.Who.Site, Sender: d.Who.Name}
	switch d.Kind {
	case site.Message:
		ev.Kind, ev.Data = KindMessage, d.Data
	case site.Enter:
		ev.Kind = KindEnter
	case site.Leave:
		ev.Kind = KindLeave
	default:
		return Event{Kind: KindGap, Channel: d.Channel}
	}
	for _, who := range d.Members {
		ev.Members = append(ev.Members, Peer{who.Site, who.Name})
	}
	return ev
}
