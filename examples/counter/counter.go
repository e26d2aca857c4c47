package main

import (
	"fmt"
	"io"
	"math/big"
	"strconv"

	"github.com/urgc/urgc/uic"
)

// counter is the state that every replica keeps.
type counter struct{ total big.Int }

// Apply is called with the same events, in the same order, at every replica.
func (c *counter) Apply(event uic.Indication, reply func(uic.Order, []byte)) {
	if event.Kind != uic.KindMessage {
		return
	}
	amount, err := strconv.ParseInt(string(event.Data), 10, 64)
	if err != nil {
		reply(event.Order, []byte("error: send a whole number that fits in 64 bits"))
		return
	}
	c.total.Add(&c.total, big.NewInt(amount))
	reply(event.Order, []byte(c.total.String()))
}

// Snapshot saves the state, for the disk or for a replica that joins.
func (c *counter) Snapshot(w io.Writer) error {
	_, err := fmt.Fprint(w, &c.total)
	return err
}

// Restore replaces the state with one that Snapshot saved.
func (c *counter) Restore(r io.Reader) error {
	_, err := fmt.Fscan(r, &c.total)
	return err
}
