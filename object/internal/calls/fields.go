package calls

import (
	"math"

	"github.com/urgc/urgc/internal/wire/codec"
	"github.com/urgc/urgc/object/internal/schedule"
	"github.com/urgc/urgc/object/internal/store"
)

// These write and read the fields that messages and snapshots share.

const anySize = math.MaxInt32

func putInt(b []byte, n int) []byte { return codec.PutNumber(b, uint64(n)) }

func putList[T any](b []byte, list []T, put func([]byte, *T) []byte) []byte {
	b = putInt(b, len(list))
	for i := range list {
		b = put(b, &list[i])
	}
	return b
}

func readList[T any](r *codec.Reader, limit int, read func(*codec.Reader) T) []T {
	return appendList(nil, r, limit, read)
}

func appendList[T any](list []T, r *codec.Reader, limit int, read func(*codec.Reader) T) []T {
	for n := r.Count(limit); n > 0 && r.Err() == nil; n-- {
		list = append(list, read(r))
	}
	return list
}

func putText(b []byte, s *string) []byte { return codec.PutBytes(b, *s) }

func readText(r *codec.Reader) string { return string(r.Bytes(anySize)) }

func readName(r *codec.Reader) string { return string(r.Bytes(MaxName)) }

func putPath(b []byte, p *path) []byte { return codec.PutBytes(b, *p) }

func readPath(r *codec.Reader) path { return path(r.Bytes(MaxDepth * step)) }

func putTicket(b []byte, t ticket) []byte { return codec.PutNumber(codec.PutWord(b, t.origin), t.seq) }

func readTicket(r *codec.Reader) ticket { return ticket{Nonce(r.Word()), Serial(r.Number())} }

func putLeg(b []byte, l *Leg) []byte {
	return codec.PutBytes(putList(putText(putText(b, &l.Object), &l.Op), l.Keys, putText), l.Arg)
}

func readLeg(r *codec.Reader) Leg {
	l := Leg{readName(r), readName(r), readList(r, MaxKeys, readText), r.Bytes(MaxValue)}
	for i := 1; i < len(l.Keys); i++ {
		r.Require(l.Keys[i-1] < l.Keys[i])
	}
	return l
}

func putFailure(b []byte, f *Failure) []byte {
	if f == nil {
		return append(b, 0)
	}
	return putList(putText(append(b, byte(f.Code)+1), &f.Text), f.Causes, putText)
}

func readFailure(r *codec.Reader) *Failure {
	code := r.Count(codes)
	if code == 0 {
		return nil
	}
	return &Failure{Code(code - 1), readText(r), readList(r, maxCauses, readText)}
}

func putAnswer(b []byte, a *Answer) []byte {
	return putFailure(codec.PutBytes(putInt(b, a.Leg), a.Result), a.Failure)
}

func readAnswer(r *codec.Reader) Answer {
	return Answer{r.Count(MaxLegs - 1), r.Bytes(MaxValue), readFailure(r)}
}

func putWrite(b []byte, w *store.Write) []byte {
	return codec.PutBytes(append(putText(putText(b, &w.Table), &w.Key), byte(w.Action)), w.Value)
}

func readWrite(r *codec.Reader) store.Write {
	row := store.Row{Table: readText(r), Key: readText(r)}
	// A row outlives its message, and must not keep all of that in memory.
	return store.Write{Row: row, Action: store.Action(r.Count(store.Actions - 1)), Value: append([]byte{}, r.Bytes(anySize)...)}
}

func putPart(b []byte, p *part) []byte {
	b = codec.PutNumber(putPath(putText(b, &p.object), &p.path), p.seq)
	return putList(putList(b, p.saw, putPath), p.writes, putWrite)
}

func readPart(r *codec.Reader) part {
	return part{readName(r), readPath(r), r.Number(), readList(r, maxMessage, readPath), readList(r, maxMessage, readWrite)}
}

func putEdge(b []byte, e *edge) []byte {
	return putPath(codec.PutNumber(putPath(codec.PutNumber(b, e.from.tx), &e.from.path), e.to.tx), &e.to.path)
}

func readEdge(r *codec.Reader) edge {
	return edge{vertex{Order(r.Number()), readPath(r)}, vertex{Order(r.Number()), readPath(r)}}
}

func putSchema(b []byte, s *Schema) []byte {
	return putList(codec.PutFlags(putText(b, &s.Name), s.Everywhere), s.Ops, func(b []byte, op *Op) []byte {
		return codec.PutFlags(codec.PutWord(putText(b, &op.Name), op.Conflicts), op.Keyed, op.ReadOnly, op.Calls)
	})
}

func readSchema(r *codec.Reader) (s Schema) {
	s.Name = readName(r)
	r.Flags(&s.Everywhere)
	s.Ops = readList(r, MaxOps, func(r *codec.Reader) Op {
		op := Op{Name: readName(r), Conflicts: schedule.Modes(r.Word())}
		r.Flags(&op.Keyed, &op.ReadOnly, &op.Calls)
		return op
	})
	for i, op := range s.Ops {
		for other := range op.Conflicts.All {
			r.Require(int(other) < len(s.Ops) && s.Ops[other].Conflicts.Has(schedule.Mode(i)))
		}
	}
	return s
}
