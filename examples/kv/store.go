package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"

	"github.com/urgc/urgc/uic"
)

// command is a request. A nil value stands for "absent", so put can delete and cas
// can create.
type command struct {
	Op    string  `json:"op"` // get, put or cas
	Key   string  `json:"key"`
	Old   *string `json:"old,omitempty"`
	Value *string `json:"value,omitempty"`
}

// result is a reply. Value is what the key held before the command.
type result struct {
	Value   *string `json:"value"`
	Changed bool    `json:"changed"`
	Error   string  `json:"error,omitempty"`
}

// store is the replicated state machine. Writes go through the log, and gets skip it.
type store struct{ values map[string]string }

func newStore() *store { return &store{map[string]string{}} }

func (s *store) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if ind.Kind == uic.KindMessage {
		reply(ind.Order, s.answer(ind.Data, true))
	}
}

// Read runs at one replica, once that has made sure that its copy is current.
func (s *store) Read(query []byte) []byte { return s.answer(query, false) }

func (s *store) answer(request []byte, mayWrite bool) []byte {
	var c command
	var r result
	switch {
	case json.Unmarshal(request, &c) != nil:
		r.Error = `send JSON, as in {"op":"get","key":"k"}`
	case c.Op != "get" && !mayWrite:
		r.Error = "a read can only get: send this as a request"
	default:
		r = s.run(c)
	}
	data, _ := json.Marshal(r) // strings always encode
	return data
}

func (s *store) run(c command) (r result) {
	if value, ok := s.values[c.Key]; ok {
		r.Value = &value
	}
	switch c.Op {
	case "get":
	case "put":
		r.Changed = true
	case "cas":
		r.Changed = c.Old == r.Value || c.Old != nil && r.Value != nil && *c.Old == *r.Value
	default:
		return result{Error: "op must be get, put or cas"}
	}
	if r.Changed && c.Value == nil {
		delete(s.values, c.Key)
	} else if r.Changed {
		s.values[c.Key] = *c.Value
	}
	return r
}

func (s *store) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(s.values) }

func (s *store) Restore(r io.Reader) error {
	clear(s.values)
	return json.NewDecoder(r).Decode(&s.values)
}

// call runs a command on the store. A write runs exactly once.
func call(ctx context.Context, client *uic.Client, c command) (r result, err error) {
	data, _ := json.Marshal(c) // as above
	var confirm uic.Confirm
	if c.Op == "get" {
		confirm, err = client.Read(ctx, data)
	}
	// The log also takes a get: of a huge key, or while the replicas are being upgraded.
	if c.Op != "get" || errors.Is(err, uic.ErrTooLarge) || errors.Is(err, uic.ErrTooOld) || errors.Is(err, errors.ErrUnsupported) {
		confirm, err = client.Request(ctx, uic.Message{Data: data})
	}
	if err == nil {
		err = json.Unmarshal(confirm.Reply, &r)
	}
	if r.Error != "" {
		err = errors.New(r.Error)
	}
	return r, err
}
