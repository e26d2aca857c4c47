// Package store holds an object's rows, and the writes of operations that have not
// committed. Values are never changed in place, so they can be shared.
package store

import (
	"encoding/binary"
	"maps"
	"slices"
)

// Row names a value.
type Row struct{ Table, Key string }

// Action is what a Write does.
type Action uint8

// Add treats the row as a number, and so commutes with other adds.
const (
	Set Action = iota
	Delete
	Add
	Actions = iota
)

// Write is one change.
type Write struct {
	Row
	Action Action
	Value  []byte
}

// Number reads the value of a row that is added to. An absent row is zero.
func Number(value []byte) int64 {
	n, _ := binary.Varint(value)
	return n
}

// FromNumber is the reverse of Number.
func FromNumber(n int64) []byte { return binary.AppendVarint(nil, n) }

// over returns what a row holds after w.
func (w *Write) over(value []byte) (_ []byte, present bool) {
	if w.Action != Add {
		return w.Value, w.Action == Set
	}
	sum := Number(value) + Number(w.Value)
	return FromNumber(sum), sum != 0
}

// Rows is the committed state of an object, by table and key.
type Rows map[string]map[string][]byte

// Apply commits writes.
func (r Rows) Apply(writes []Write) {
	for i := range writes {
		w := &writes[i]
		table := r[w.Table]
		switch value, present := w.over(table[w.Key]); {
		case !present:
			if delete(table, w.Key); len(table) == 0 {
				delete(r, w.Table)
			}
		case table == nil:
			r[w.Table] = map[string][]byte{w.Key: value}
		default:
			table[w.Key] = value
		}
	}
}

// Clone returns a copy that later writes leave alone.
func (r Rows) Clone() Rows {
	clone := make(Rows, len(r))
	for name, table := range r {
		clone[name] = maps.Clone(table)
	}
	return clone
}

// Get reads a row as it would be after the drafts.
func (r Rows) Get(row Row, drafts ...*Draft) (value []byte, present bool) {
	value, present = r[row.Table][row.Key]
	for _, d := range drafts {
		if w := d.find(row); w != nil {
			value, present = w.over(value)
		}
	}
	return value, present
}

// Keys lists a table, in order, as it would be after the drafts.
func (r Rows) Keys(table string, drafts ...*Draft) []string {
	keys := slices.Collect(maps.Keys(r[table]))
	for _, d := range drafts {
		for _, w := range d.Writes {
			if w.Table == table {
				keys = append(keys, w.Key)
			}
		}
	}
	slices.Sort(keys)
	return slices.DeleteFunc(slices.Compact(keys), func(key string) bool {
		_, present := r.Get(Row{table, key}, drafts...)
		return !present
	})
}

// Draft is writes that may yet be dropped, at most one for each row. The zero value is empty.
type Draft struct {
	Writes []Write
	index  map[Row]int // once there are too many to search
}

const searchable = 8

func (d *Draft) find(row Row) *Write {
	if i, ok := d.index[row]; ok {
		return &d.Writes[i]
	}
	for i := len(d.index); i < len(d.Writes); i++ {
		if d.Writes[i].Row == row {
			return &d.Writes[i]
		}
	}
	return nil
}

// Put adds a write.
func (d *Draft) Put(w Write) {
	if old := d.find(w.Row); old != nil {
		if w.Action == Add {
			w.Value = FromNumber(Number(old.Value) + Number(w.Value))
			if old.Action != Add {
				w.Action = Set
			}
		}
		*old = w
		return
	}
	if d.Writes = append(d.Writes, w); len(d.Writes) > searchable {
		if d.index == nil {
			d.index = map[Row]int{}
		}
		for i := len(d.index); i < len(d.Writes); i++ {
			d.index[d.Writes[i].Row] = i
		}
	}
}
