package calls

import "github.com/urgc/urgc/object/internal/precede"

// post sends this member's messages, and holds those that arrive for their significant
// predecessors. Each member has two streams in an era: the ordered and the early.
type post struct {
	host     Host
	era      Order
	rank     int
	sent     [2]uint64
	holdback precede.Holdback[arrival]
}

// arrival is a message with its name in significant precedence.
type arrival struct {
	*message
	id precede.ID
}

func lane(early bool) int {
	if early {
		return 1
	}
	return 0
}

func stream(rank int, early bool) precede.Stream { return precede.Stream(1 + 2*rank + lane(early)) }

func logID(order Order) precede.ID { return precede.ID{Stream: precede.Log, Count: uint64(order)} }

func (p *post) begin(era Order, rank int) {
	*p = post{host: p.host, era: era, rank: rank}
	p.holdback.Reach(uint64(era))
}

// next is the name that the next message will have.
func (p *post) next(early bool) precede.ID {
	return precede.ID{Stream: stream(p.rank, early), Count: p.sent[lane(early)] + 1}
}

// send reports false, and sends nothing, if the message is too large.
func (p *post) send(m *message, after precede.Clock) bool {
	if m.tx != 0 {
		after.Add(logID(m.tx)) // a receiver must know the transaction
	}
	m.era, m.count, m.after = p.era, p.next(m.early).Count, after
	data := m.encode()
	if len(data) > maxMessage {
		return false
	}
	p.sent[lane(m.early)]++
	p.host.Send(data, m.early)
	return true
}

// announce sends a message that precedes none and follows none.
func (p *post) announce(m *message) {
	m.era = p.era
	p.host.Send(m.encode(), m.early)
}
