package tree

import (
	"encoding/binary"

	"github.com/urgc/urgc/internal/site"
)

const (
	// packBytes is where a request takes no more messages. The site treats each request as
	// one, so packing is what makes small messages cheap.
	packBytes = site.PackBytes
	// maxShort is how many requests may be on their way into the log before a short one waits to fill.
	maxShort = 4
	maxSpare = 64
)

// request is an item that has not come back yet.
type request struct {
	site.Item
	unasked bool // it enters again after a gap
	outcome site.Kind
}

// outbox holds an entity's requests until they come back, so that it can send them again
// through another member.
//
//	answered <= taken <= sent <= last
type outbox struct {
	queue                 []*request // those after answered
	answered, taken, sent site.Seq
	bytes                 int
	filling               *request // the last, while it may take more
	refused               bool     // the site has no room, so only the next is offered, now and then
	spare                 [][]byte
}

func (o *outbox) last() site.Seq { return o.answered + site.Seq(len(o.queue)) }

func (o *outbox) room() bool { return o.bytes < site.SendWindow }

func (o *outbox) add(kind site.Kind, channel string) *request {
	r := &request{Item: site.Item{Kind: kind, Channel: channel}}
	o.queue, o.bytes, o.filling = append(o.queue, r), o.bytes+r.Size(), nil
	return r
}

// emit reports whether there may be more to send now.
func (o *outbox) emit(channel string, data []byte) (news bool) {
	r := o.filling
	if r == nil || r.Channel != channel || len(r.Data)+binary.MaxVarintLen32+len(data) > packBytes {
		r, news = o.add(site.Message, channel), true
		if n := len(o.spare) - 1; n >= 0 {
			r.Data, o.spare = o.spare[n], o.spare[:n]
		}
	}
	before := len(r.Data)
	r.Data = append(binary.AppendUvarint(r.Data, uint64(len(data))), data...)
	if o.bytes, o.filling = o.bytes+len(r.Data)-before, r; len(r.Data)+len(data) > packBytes {
		o.filling, news = nil, true // another like it would not fit
	}
	return news
}

// fill gives a batch what is due. Beat says that it goes even if that is nothing.
func (o *outbox) fill(b *site.Batch, beat bool) {
	if b.First, b.Entries = o.sent+1, b.Entries[:0]; o.refused && !beat {
		return
	}
	for size := 0; o.sent < o.last() && size < packBytes/2; {
		r := o.queue[o.sent-o.answered]
		if r == o.filling {
			if o.sent-o.taken >= maxShort {
				return
			}
			o.filling = nil
		}
		if b.Entries, size = append(b.Entries, site.Entry{Item: &r.Item}), size+r.Size(); o.refused {
			return
		}
		o.sent++
	}
}

// hear takes the site's header.
func (o *outbox) hear(h site.Header) {
	o.taken = min(max(o.taken, h.Ack), o.last())
	if o.sent = max(o.sent, o.taken); o.refused || h.Busy {
		o.rewind()
	}
	o.refused = h.Busy
}

func (o *outbox) rewind() { o.sent = o.taken }

// pop removes the oldest request, which has come back.
func (o *outbox) pop(outcome site.Kind) *request {
	r := o.queue[0]
	o.queue[0] = nil
	o.queue, o.answered, o.bytes, r.outcome = o.queue[1:], o.answered+1, o.bytes-r.Size(), outcome
	o.taken, o.sent = max(o.taken, o.answered), max(o.sent, o.answered)
	if r.Data != nil && cap(r.Data) <= 2*packBytes && len(o.spare) < maxSpare {
		o.spare = append(o.spare, r.Data[:0])
	}
	return r
}
