package object

import (
	"github.com/urgc/urgc/object/internal/store"
)

// Table maps keys to values of type V, which are stored as an Op's arguments travel.
// It is only a name and a type: each object has its own table of that name, which
// starts empty. A value is a copy, so Set it after a change.
//
// Misuse, such as a key that Op.Keys did not name, fails the operation when it returns.
type Table[V any] struct {
	name string
	err  error // V cannot be stored
}

// NewTable declares a table.
func NewTable[V any](name string) Table[V] { return Table[V]{"table " + name, checkType[V]()} }

// Get returns a key's value, and whether it has one.
func (t Table[V]) Get(tx *Tx, key string) (value V, ok bool) {
	row := store.Row{Table: t.name, Key: key}
	data, ok := tx.get(row)
	if !ok {
		return value, false
	}
	value, err := decode[V](data)
	if err != nil {
		tx.fail(row, err)
	}
	return value, err == nil
}

// Set gives a key a value.
func (t Table[V]) Set(tx *Tx, key string, value V) {
	row := store.Row{Table: t.name, Key: key}
	switch data, err := encode(value); {
	case t.err != nil:
		tx.fail(row, t.err)
	case err != nil:
		tx.fail(row, err)
	default:
		tx.put(store.Write{Row: row, Action: store.Set, Value: data})
	}
}

// Delete takes a key's value away.
func (t Table[V]) Delete(tx *Tx, key string) {
	tx.put(store.Write{Row: store.Row{Table: t.name, Key: key}, Action: store.Delete})
}

// Keys lists the keys that have a value, in order. The operation must have no Op.Keys.
func (t Table[V]) Keys(tx *Tx) []string { return tx.list(t.name) }

// Counter is a Table of numbers that start at zero. Adds commute, so operations that only
// add can be Compatible even on one key. A sum wraps around, as in Go.
type Counter struct{ name string }

// NewCounter declares a counter.
func NewCounter(name string) Counter { return Counter{"counter " + name} }

// Get returns a key's number.
func (c Counter) Get(tx *Tx, key string) int64 {
	data, _ := tx.get(store.Row{Table: c.name, Key: key})
	return store.Number(data)
}

// Add adds to a key's number.
func (c Counter) Add(tx *Tx, key string, delta int64) {
	tx.put(store.Write{Row: store.Row{Table: c.name, Key: key}, Action: store.Add, Value: store.FromNumber(delta)})
}

// Keys lists the keys whose number is not zero, in order. The operation must have no Op.Keys.
func (c Counter) Keys(tx *Tx) []string { return tx.list(c.name) }
