package uic

import "github.com/urgc/urgc/internal/wire"

// row unpacks a row of messages for the reader, several at a time. To copy an indication
// straight after writing its fields would stall the processor until those writes are done.
type row struct {
	first   *Indication // with the next order number and ticket, and the records that are left
	ready   [16]Indication
	at, end int
}

func (r *row) begin(first *Indication) { r.first, r.at, r.end = first, 0, 0 }

func (r *row) more() bool { return r.at < r.end || r.first != nil }

// next returns a message, whose More speaks only of the row.
func (r *row) next() *Indication {
	if r.at == r.end {
		r.unpack()
	}
	r.at++
	return &r.ready[r.at-1]
}

func (r *row) unpack() {
	first := r.first
	records, n := first.Data, 0
	for ; n < len(r.ready) && len(records) != 0; n++ {
		ind := &r.ready[n]
		if n >= r.end {
			*ind = *first // what the row's messages share
		}
		ind.Data, records = wire.NextMessage(records)
		ind.More = len(records) != 0
		if ind.Order, ind.Ticket = first.Order+Order(n), first.Ticket; ind.Ticket != 0 {
			ind.Ticket += Ticket(n)
		}
	}
	if first.Data, first.Order = records, first.Order+Order(n); first.Ticket != 0 {
		first.Ticket += Ticket(n)
	}
	if r.at, r.end = 0, n; len(records) == 0 {
		r.first = nil
	}
}

// reset lets go of the batch's bytes, once the row has been read.
func (r *row) reset() {
	for i := 0; i < len(r.ready) && r.ready[i].Data != nil; i++ {
		r.ready[i].Data = nil
	}
}
