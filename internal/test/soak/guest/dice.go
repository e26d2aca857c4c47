//go:build linux

package guest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/primary"
	"github.com/urgc/urgc/uic"
)

// dice is a service of package primary. Every execution gives another state, so it shows if two count.
type dice struct {
	tally
	// Calls numbers those to the counter, which notices one that is repeated or lost.
	Calls uint64
}

func newDice() primary.Service { return &dice{tally: newTally(rolling)} }

func (d *dice) Execute(_ context.Context, request primary.Request) primary.Result {
	if answer := request.Answer; answer != nil {
		if answer.Err != nil && !errors.Is(answer.Err, uic.ErrNoReply) {
			return primary.Result{Reply: d.Refuse(answer.Err)}
		}
		return primary.Result{Reply: answer.Call.Memo}
	}
	verb, c := parse(request.Data)
	update := fmt.Append(c.data(verb), " ", rand.Uint64())
	after := d.Answer
	advance(&after, c, d.Last[c.Name])
	if after.Digest = mix(after.Digest, update); verb == "forward" {
		call := caller{string(rolling), d.Calls + 1}
		return primary.Result{Update: update, Call: &primary.Call{Group: string(counting), Data: call.data("add"), Memo: encode(after)}}
	}
	return primary.Result{Update: update, Reply: encode(after)}
}

func (d *dice) Update(update []byte) {
	verb, c := parse(update)
	d.add(c)
	if d.Answer.Digest = mix(d.Answer.Digest, update); verb == "forward" {
		d.Calls++
	}
}

func (d *dice) Refuse(cause error) []byte {
	return encode(judge.Answer{Of: string(rolling), Fault: cause.Error()})
}

func (d *dice) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(d) }

func (d *dice) Restore(r io.Reader) error {
	*d = dice{}
	return json.NewDecoder(r).Decode(d)
}

func (g *guest) useDice(ctx context.Context, call, read asker) {
	g.repeat(ctx, "rolling", g.asking(judge.Executed, call, "roll"))
	g.repeat(ctx, "forwarding", g.asking(judge.Forwarded, call, "forward"))
	g.repeat(ctx, "reading the dice", g.asking(judge.Backups, read, "read"))
}
