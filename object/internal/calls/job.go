package calls

import (
	"slices"

	"github.com/urgc/urgc/object/internal/precede"
	"github.com/urgc/urgc/object/internal/schedule"
	"github.com/urgc/urgc/object/internal/store"
)

type state uint8

const (
	waiting state = iota
	running
	finished
)

// Job is one operation at one object. Once the Host has it, the operation reads, writes
// and calls through it, and ends with Finish, after which it must not be used. Its methods count as the Node's, which
// are called one at a time.
type Job struct {
	Leg
	// Second, if set, makes this the second round of a call to all.
	Second *Round
	// Stop is the Host's to set. It is called if the job's work will be dropped.
	Stop Stopper

	site    *site
	runner  *runner
	replica *replica
	entry   schedule.Entry[*Job]
	op      Op
	class   class
	caller  caller // unless it is in a transaction
	tx      *transaction
	path    path
	id      precede.ID // of its request

	here, queued, over bool
	state              state
	ticks              int // that it has waited
	commit             []store.Write

	broken *Failure // a rule
	draft  store.Draft
	uses   []use
	*tentative
	trace *precede.Trace
}

// Round is the responses of a call's first round, in the order that all hear them.
type Round struct {
	Legs    []Leg
	Answers []Answer
}

// tentative is what only a running operation of a transaction has.
type tentative struct {
	under  store.Draft // what the transaction has written here before
	saw    []path
	nested []*nested
	parts  []part // of the calls that it made
}

// Waits reports whether the operation may wait for others, and so must not take up a
// place that they need.
func (j *Job) Waits() bool { return j.op.Calls }

// Replicated reports whether other members run the job too, and count on the same outcome.
func (j *Job) Replicated() bool { return j.class == classReplicated }

func (j *Job) size() int { return (&Call{Legs: []Leg{j.Leg}}).Size() }

func (j *Job) requestType() precede.Type { return precede.Request(len(j.Arg) != 0, !j.op.ReadOnly) }

func (j *Job) onlyKinAhead() bool {
	if j.tx == nil {
		return false
	}
	for other := range j.entry.Blockers() {
		if other.tx != j.tx || other.state != finished {
			return false
		}
	}
	return true
}

func (j *Job) start() {
	if j.state = running; j.class == classReplicated {
		return
	}
	j.trace, j.tentative = j.replica.past().Begin(j.entry.Mode, j.Keys), &tentative{}
	j.trace.Receive(j.requestType(), j.id)
	if j.tx == nil {
		return
	}
	if j.tx.isUndone(j.path) {
		// Its branch has lost, and the writes that it builds on are hidden. It only responds.
		j.Break(notNeeded)
		return
	}
	for _, other := range j.tx.finished {
		firstRound := other.path[:len(other.path)-1] == j.path[:len(j.path)-1]
		if other.replica == j.replica && !j.tx.isUndone(other.path) && (firstRound || j.replica.queue.Conflict(&j.entry, &other.entry)) {
			j.saw = append(j.saw, other.path)
			for _, w := range other.draft.Writes {
				j.under.Put(w)
			}
		}
	}
}

// Stopper tells a running operation to end soon. It must still finish.
type Stopper interface{ Stop() }

func (j *Job) stop() {
	if j.Stop != nil {
		j.Stop.Stop()
	}
}

var cancelled = Outcome{Failure: Fail(Undone, "the call that this operation belongs to is over, or starts again")}

func (j *Job) cancel() {
	j.stop()
	if j.tentative != nil {
		for _, n := range j.nested {
			n.settle(cancelled)
		}
	}
}

// Break fails the operation, whatever it returns.
func (j *Job) Break(f *Failure) {
	if j.broken == nil {
		j.broken = f
	}
}

// touch keeps an operation to what it has declared, which is all that the queue protects.
func (j *Job) touch(row store.Row, how access) bool {
	if _, declared := slices.BinarySearch(j.Keys, row.Key); j.op.Keyed && !declared {
		j.Break(Fail(Failed, "%s.%s used the key %q: return it from the operation's Keys", j.Object, j.Op, row.Key))
		return false
	}
	if how != reads && j.op.ReadOnly {
		j.Break(Fail(Failed, "%s.%s wrote to %q: an operation that writes cannot be ReadOnly", j.Object, j.Op, row.Key))
		return false
	}
	if u := (use{row.Table, how}); !slices.Contains(j.uses, u) {
		j.uses = append(j.uses, u)
	}
	return true
}

// Get reads a row.
func (j *Job) Get(row store.Row) (value []byte, present bool) {
	switch {
	case !j.touch(row, reads):
		return nil, false
	case j.tentative == nil:
		return j.replica.rows.Get(row, &j.draft)
	}
	return j.replica.rows.Get(row, &j.under, &j.draft)
}

// List returns a table's keys, in order.
func (j *Job) List(table string) []string {
	if j.op.Keyed {
		j.Break(Fail(Failed, "%s.%s listed a table: an operation that does so cannot have Keys", j.Object, j.Op))
		return nil
	}
	if j.touch(store.Row{Table: table}, reads); j.tentative == nil {
		return j.replica.rows.Keys(table, &j.draft)
	}
	return j.replica.rows.Keys(table, &j.under, &j.draft)
}

// Put changes a row, if the operation commits.
func (j *Job) Put(w store.Write) {
	how := writes
	if w.Action == store.Add {
		how = adds
	}
	if j.touch(w.Row, how) {
		j.draft.Put(w)
	}
}

// Call makes a nested call. The operation must wait for its outcome before it finishes.
func (j *Job) Call(call *Call, waiter Waiter) {
	var refusal *Failure
	switch {
	case j.over:
		refusal = cancelled.Failure
	case !j.op.Calls || j.tx == nil:
		refusal = Fail(Failed, "%s.%s called another operation: set its Calls", j.Object, j.Op)
		j.Break(refusal)
	case len(j.path) == MaxDepth*step:
		refusal = Fail(Full, "calls are nested more than %d deep", MaxDepth)
	case len(j.nested) == maxNested:
		refusal = tooManyNested
	}
	if refusal != nil {
		waiter.Settle(Outcome{Failure: refusal})
		return
	}
	n := &nested{parent: j, path: j.path.call(len(j.nested)), tally: tally{call: call}, waiter: waiter}
	j.nested = append(j.nested, n)
	n.begin()
}

// Finish ends the operation. With a failure, nothing that it did takes effect.
func (j *Job) Finish(result []byte, failure *Failure) {
	if len(result) > MaxValue {
		j.Break(Fail(TooLarge, "the result of %s.%s has %d bytes, and at most %d fit", j.Object, j.Op, len(result), MaxValue))
	}
	answer := Answer{Result: result}
	if j.broken != nil {
		failure = j.broken
	}
	if failure != nil {
		answer, j.draft = Answer{Failure: failure}, store.Draft{}
	}
	if j.state = finished; !j.queued {
		return // the member has been restored meanwhile
	}
	if err := j.replica.audit.note(j.replica.schema, j.entry.Mode, j.uses); err != nil {
		j.site.host.Warn(err)
	}
	switch {
	case j.class == classReplicated:
		j.runner.running--
		j.over = true
		j.replica.rows.Apply(j.draft.Writes)
		j.site.origin.settleOne(j.caller, answer)
	case !j.over:
		j.respond(answer)
	}
	j.runner.due = append(j.runner.due, j)
	j.runner.advance()
}

// respond sends the response, with the writes of this operation and of those that it
// called. Only a response that decides something takes the total order.
func (j *Job) respond(answer Answer) {
	m := &message{kind: kindResponse, path: j.path, answer: answer, ticket: j.caller.ticket}
	wrote := len(j.draft.Writes) != 0
	if j.tx == nil {
		m.early = !wrote
	} else {
		if answer.Failure != nil {
			j.tx.undo(j.path[:len(j.path)-1])
		}
		m.tx, m.early, m.undone = j.tx.order, len(j.path) > step, j.tx.undone
	}
	if answer.Failure == nil {
		if m.parts = j.parts; wrote || j.saw != nil {
			m.parts = append(m.parts, part{j.Object, j.path, j.tx.nextSeq(), j.saw, j.draft.Writes})
		}
	}
	after := j.trace.Send(responseType(&answer), j.site.post.next(m.early))
	if !j.site.post.send(m, after) {
		m.parts, wrote = nil, false
		m.answer = Answer{Failure: Fail(TooLarge, "%s.%s and its nested calls wrote more than %d bytes: split the work", j.Object, j.Op, maxMessage)}
		j.site.post.send(m, after)
	}
	j.replica.past().End(j.entry.Mode, j.Keys, j.trace)
	switch {
	case j.tx != nil:
		if wrote {
			j.tx.finished = append(j.tx.finished, j)
		}
		j.runner.wakeKin(j.replica)
	case m.early:
		delete(j.runner.direct, j.caller.ticket)
		j.over = true
	}
}

// responseType counts a failure as output, since it tells of the state.
func responseType(a *Answer) precede.Type {
	return precede.Response(len(a.Result) != 0 || a.Failure != nil)
}
