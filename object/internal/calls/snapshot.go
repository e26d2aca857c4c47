package calls

import (
	"io"
	"maps"
	"slices"

	"github.com/urgc/urgc/internal/wire/codec"
	"github.com/urgc/urgc/object/internal/store"
)

const snapshotVersion = 1

// Image is what members agree on, at one place in the log. It waits for no operation:
// one that has not committed is saved as a request, and runs again after a Restore.
type Image struct {
	catalog catalog
	open    []*transaction
	jobs    []savedJob
	rows    map[string]store.Rows
}

// savedJob is a place in the queue of an object that every member runs. Other queues
// start afresh with the restored member's hello.
type savedJob struct {
	leg        Leg
	replicated bool
	order      Order // of the request, or of the open transaction
	caller     caller
	path       path
	commit     []store.Write
}

// Snapshot returns an image that later events leave alone.
func (n *Node) Snapshot() *Image {
	im := &Image{catalog: n.catalog, rows: map[string]store.Rows{}}
	im.catalog.members, im.catalog.objects = slices.Clone(n.catalog.members), map[string]*listing{}
	for _, tx := range n.ledger.all() {
		saved := newTransaction(tx.order, tx.sender, tx.caller, tx.request)
		saved.tally.responses = slices.Clone(tx.tally.responses)
		im.open = append(im.open, saved)
	}
	for _, name := range slices.Sorted(maps.Keys(n.catalog.objects)) {
		l, rep := *n.catalog.objects[name], n.runner.replicas[name]
		im.catalog.objects[name], im.rows[name] = &l, rep.rows.Clone()
		for e := range rep.queue.All {
			switch j := e.Value; {
			case !l.schema.Everywhere:
			case j.over && len(j.commit) != 0:
				im.jobs = append(im.jobs, savedJob{leg: j.Leg, commit: j.commit})
			case j.over:
			case j.class == classReplicated:
				im.jobs = append(im.jobs, savedJob{leg: j.Leg, replicated: true, order: Order(j.id.Count), caller: j.caller})
			default:
				im.jobs = append(im.jobs, savedJob{leg: j.Leg, order: j.tx.order, path: j.path})
			}
		}
	}
	return im
}

// Restore replaces the node's state with the image, which it takes over.
func (n *Node) Restore(im *Image) {
	n.Close()
	n.catalog, n.runner, n.ahead = im.catalog, newRunner(n.host), nil
	n.post.begin(n.catalog.era, -1)
	n.runner.begin(&n.catalog)
	for name, rows := range im.rows {
		n.runner.replicas[name].rows = rows
	}
	n.ledger = ledger{site: &n.site, open: map[Order]*transaction{}}
	for _, tx := range im.open {
		responses := tx.tally.responses
		tx.tally.responses = nil
		for _, m := range responses {
			tx.tally.add(m)
		}
		n.ledger.insert(tx)
	}
	for _, saved := range im.jobs {
		_, op := n.catalog.find(&saved.leg)
		if op == nil {
			op = &Op{Name: saved.leg.Op}
		}
		if saved.replicated {
			n.replicate(&saved.leg, op, saved.order, saved.caller)
			continue
		}
		j := n.newJob(&saved.leg, op, classTransaction, logID(saved.order))
		j.tx, j.path, j.commit = n.ledger.open[saved.order], saved.path, saved.commit
		j.over = j.tx == nil
		n.runner.add(j, true)
	}
	n.hello()
	n.runner.advance()
}

// Encode writes the image. Equal images give equal bytes.
func (im *Image) Encode(w io.Writer) error {
	c := &im.catalog
	b := codec.PutFlags(codec.PutNumber([]byte{magic, snapshotVersion}, c.era), c.patient)
	b = putList(putList(b, c.view, putText), c.members, func(b []byte, g *greeting) []byte {
		return putList(codec.PutWord(putText(b, &g.name), g.nonce), g.schemas, putSchema)
	})
	names := slices.Sorted(maps.Keys(c.objects))
	b = putList(b, names, func(b []byte, name *string) []byte {
		l := c.objects[*name]
		return putList(putSchema(b, l.schema), l.hosts, putText)
	})
	b = putList(putList(b, im.open, putTransaction), im.jobs, putSavedJob)
	for _, name := range names {
		rows := im.rows[name]
		b = putInt(b, len(rows))
		for _, table := range slices.Sorted(maps.Keys(rows)) {
			b = putInt(codec.PutBytes(b, table), len(rows[table]))
			for _, key := range rows.Keys(table) {
				if b = codec.PutBytes(codec.PutBytes(b, key), rows[table][key]); len(b) > 64<<10 {
					if _, err := w.Write(b); err != nil {
						return err
					}
					b = b[:0]
				}
			}
		}
	}
	_, err := w.Write(b)
	return err
}

// DecodeImage reads what Encode wrote.
func DecodeImage(data []byte) (*Image, error) {
	r := &codec.Reader{Rest: data}
	r.Require(readKind(r) == snapshotVersion)
	im := &Image{rows: map[string]store.Rows{}}
	c := &im.catalog
	c.era, c.objects = Order(r.Number()), map[string]*listing{}
	r.Flags(&c.patient)
	c.view = readList(r, maxMembers, readName)
	c.members = readList(r, maxMembers, func(r *codec.Reader) greeting {
		return greeting{readName(r), Nonce(r.Word()), readList(r, MaxObjects, readSchema)}
	})
	names := readList(r, MaxObjects, func(r *codec.Reader) string {
		schema := readSchema(r)
		c.objects[schema.Name] = &listing{&schema, readList(r, maxMembers, readName)}
		return schema.Name
	})
	im.open, im.jobs = readList(r, maxOpen, readTransaction), readList(r, anySize, readSavedJob)
	for _, j := range im.jobs {
		r.Require(c.objects[j.leg.Object] != nil)
	}
	for _, name := range names {
		im.rows[name] = readRows(r)
	}
	return im, r.Err()
}

func readRows(r *codec.Reader) store.Rows {
	rows := store.Rows{}
	for tables := r.Count(anySize); tables > 0 && r.Err() == nil; tables-- {
		table := map[string][]byte{}
		rows[readText(r)] = table
		for n := r.Count(anySize); n > 0 && r.Err() == nil; n-- {
			key := readText(r)
			table[key] = append([]byte{}, r.Bytes(anySize)...)
		}
	}
	return rows
}

func putCaller(b []byte, c caller) []byte { return putTicket(codec.PutNumber(b, c.client), c.ticket) }

func readCaller(r *codec.Reader) caller { return caller{Order(r.Number()), readTicket(r)} }

func putMessage(b []byte, m **message) []byte { return codec.PutBytes(b, (*m).encode()) }

func readMessage(r *codec.Reader, want kind) *message {
	m, err := decode(slices.Clone(r.Bytes(anySize)))
	r.Require(err == nil && m.kind == want)
	return m
}

func putTransaction(b []byte, t **transaction) []byte {
	tx := *t
	b = putCaller(putText(codec.PutNumber(b, tx.order), &tx.sender), tx.caller)
	return putList(codec.PutBytes(b, tx.request.call.Encode()), tx.tally.responses, putMessage)
}

func readTransaction(r *codec.Reader) *transaction {
	tx := newTransaction(Order(r.Number()), readName(r), readCaller(r), readMessage(r, kindRequest))
	tx.tally.responses = readList(r, 2*MaxLegs, func(r *codec.Reader) *message { return readMessage(r, kindResponse) })
	return tx
}

func putSavedJob(b []byte, j *savedJob) []byte {
	b = codec.PutNumber(codec.PutFlags(putLeg(b, &j.leg), j.replicated), j.order)
	return putList(putPath(putCaller(b, j.caller), &j.path), j.commit, putWrite)
}

func readSavedJob(r *codec.Reader) (j savedJob) {
	j.leg = readLeg(r)
	r.Flags(&j.replicated)
	j.order, j.caller, j.path, j.commit = Order(r.Number()), readCaller(r), readPath(r), readList(r, anySize, readWrite)
	j.leg.Arg = slices.Clone(j.leg.Arg)
	return j
}
