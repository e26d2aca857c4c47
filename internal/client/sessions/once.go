package sessions

import "github.com/urgc/urgc/internal/wire"

// Claimed reports whether a key is taken.
func (a *Agent) Claimed(key wire.KeyHash) bool {
	_, taken := a.table.receipt(key)
	return taken
}

func (t *table) receipt(key wire.KeyHash) (wire.Receipt, bool) {
	if t.byKey == nil {
		t.byKey = make(map[wire.KeyHash]wire.Receipt, len(t.Receipts))
		for _, c := range t.Receipts {
			t.byKey[c.Key] = c
		}
	}
	first, taken := t.byKey[key]
	return first, taken
}

// Claim takes a key for the message that would follow the event last. If the key is
// taken already, it returns that receipt and false.
func (a *Agent) Claim(m *wire.Once, last wire.Order) (wire.Receipt, bool) {
	t := &a.table
	if first, taken := t.receipt(m.Key); taken {
		return first, false
	}
	if len(t.Receipts) == wire.MaxReceipts {
		if oldest := t.Receipts[0].Order; a.replies.byOrder[oldest].released {
			a.replies.drop(oldest)
			a.reviewRepeats()
		}
		delete(t.byKey, t.Receipts[0].Key)
		t.Receipts = t.Receipts[1:]
	}
	c := wire.Receipt{Key: m.Key, Digest: m.Digest, Order: last + 1}
	t.Receipts, t.byKey[c.Key] = append(t.Receipts, c), c
	return c, true
}
