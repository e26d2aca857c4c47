package judge

import (
	"cmp"
	"fmt"
	"slices"
	"sort"

	"github.com/urgc/urgc/internal/test/linear"
)

// Answer is what a call has found in a state that counts its changes.
type Answer struct {
	// Of names the state.
	Of            string
	Count, Digest uint64
	// Wrote says that this call made the last of those changes.
	Wrote bool `json:",omitempty"`
	// Fault is set for good once the state has met a call that was repeated or skipped.
	Fault string `json:",omitempty"`
}

type call struct {
	by Guest
	Answer
	linear.Span
}

// tally judges the answers about one state. Each names its own place in the order, so no search is
// needed: they are linearizable if one place has one digest and one writer, and the places follow real time.
type tally struct {
	calls   []call
	digests map[uint64]uint64
	written map[uint64]bool
}

func newTally() *tally { return &tally{digests: map[uint64]uint64{}, written: map[uint64]bool{}} }

func (t *tally) take(by Guest, a Answer, span linear.Span) error {
	switch digest, known := t.digests[a.Count]; {
	case a.Fault != "":
		return fmt.Errorf("%s says: %s", a.Of, a.Fault)
	case known && digest != a.Digest:
		return fmt.Errorf("%s has had two states after %d changes", a.Of, a.Count)
	case a.Wrote && t.written[a.Count]:
		return fmt.Errorf("two calls have made change %d of %s", a.Count, a.Of)
	case a.Wrote:
		t.written[a.Count] = true
	}
	t.digests[a.Count], t.calls = a.Digest, append(t.calls, call{by, a, span})
	return nil
}

func (t *tally) check() error {
	slices.SortFunc(t.calls, func(a, b call) int { return cmp.Compare(a.To, b.To) })
	furthest := make([]*call, len(t.calls)) // among the calls up to each
	for i := range t.calls {
		c := &t.calls[i]
		if furthest[i] = c; i > 0 && furthest[i-1].Count > c.Count {
			furthest[i] = furthest[i-1]
		}
		ended := sort.Search(i, func(k int) bool { return t.calls[k].To >= c.From })
		if ended == 0 {
			continue
		}
		if before := furthest[ended-1]; c.Count < before.Count || c.Wrote && c.Count == before.Count {
			return fmt.Errorf("%s is not linearizable: %+v began after the end of %+v", c.Of, *c, *before)
		}
	}
	return nil
}
