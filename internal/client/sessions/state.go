package sessions

import (
	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wire"
)

// State is what the log has made of the clients' operations. It is the same at every
// member, but for the application's replies and for how far the journals reach.
type State struct {
	machines
	replies
	journals

	callers *callers
	table   table
	tree    Tree
	op      wire.Op
}

func (st *State) begin(cfg *Config, callers *callers) {
	st.callers = callers
	st.machines = machines{table: &st.table, callers: callers}
	st.replies = replies{table: &st.table, machines: &st.machines, callers: callers, expected: cfg.Replies}
	st.journals = journals{cfg: cfg}
	st.tree = Tree{Site: site.New()}
	st.Restore(&wire.Table{}, 0, false)
}

// Table is the replicated state, lent until the next Apply.
func (st *State) Table() *wire.Table { return &st.table.Table }

// Tree returns the group's site. Call Step after staging an input.
func (st *State) Tree() *Tree { return &st.tree }

// Restore continues from a checkpoint, whose table it keeps. If the application
// gets no snapshot of that point, the replies to earlier requests never come.
func (st *State) Restore(t *wire.Table, last wire.Order, snapshot bool) {
	st.table.restore(t)
	st.table.Replies = t.Replies || st.expected
	st.machines.restart()
	st.builtins.Advance(t.Now, last) // an operator's command reads the clock, and does not set it
	st.journals.restart(last)
	st.replies.restart(snapshot)
}

// Publish takes a message with a subject, and returns the subject as a string.
func (st *State) Publish(order wire.Order, session wire.SessionID, sender string, name, data []byte) string {
	note := wire.Note{Kind: wire.NoteMessage, Order: order, Session: session, Sender: sender, Subject: st.named.intern(name), Data: data}
	st.keepNamed(&note, st.table.deal(note.Subject))
	st.builtins.Advance(st.table.Now, order)
	st.builtins.Message(builtin.Message{Order: order, Session: session, Sender: sender, Subject: note.Subject, Data: data})
	return note.Subject
}

// Claimed reports whether a key is taken.
func (st *State) Claimed(key wire.KeyHash) bool {
	_, taken := st.table.receipt(key)
	return taken
}

// Claim takes a key for the message that would follow the event last. If the key is
// taken already, it returns that receipt and false.
func (st *State) Claim(m *wire.Once, last wire.Order) (wire.Receipt, bool) {
	t := &st.table
	if first, taken := t.receipt(m.Key); taken {
		return first, false
	}
	if len(t.Receipts) == wire.MaxReceipts {
		st.forgetKey(t.Receipts[0].Order)
		delete(t.byKey, t.Receipts[0].Key)
		t.Receipts = t.Receipts[1:]
	}
	c := wire.Receipt{Key: m.Key, Digest: m.Digest, Order: last + 1}
	t.Receipts, t.byKey[c.Key] = append(t.Receipts, c), c
	return c, true
}
