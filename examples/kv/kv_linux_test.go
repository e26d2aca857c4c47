package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/examples/internal/rig"
	"github.com/urgc/urgc/uic"
)

func TestMain(m *testing.M) {
	switch rig.Role() {
	case "":
		os.Exit(m.Run())
	case "stale":
		exit(run(&staleStore{store: newStore()}))
	default:
		main()
	}
}

// staleStore makes the classic mistake: it answers reads from its own copy with no
// barrier, on a socket beside the group.
type staleStore struct {
	*store
	mu   sync.Mutex
	once sync.Once
}

func (s *staleStore) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.store.Apply(ind, reply)
	s.once.Do(func() { go s.listen(flag.Arg(1)) })
}

func (s *staleStore) Restore(r io.Reader) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.store.Restore(r)
}

func (s *staleStore) listen(path string) {
	_ = os.Remove(path) // that of a replica that was killed
	listener, err := net.Listen("unix", path)
	for exit(err); ; {
		conn, err := listener.Accept()
		exit(err)
		var c command
		if json.NewDecoder(conn).Decode(&c) == nil {
			s.mu.Lock()
			_ = json.NewEncoder(conn).Encode(s.run(c))
			s.mu.Unlock()
		}
		_ = conn.Close()
	}
}

func readLocally(path string, c command) (r result, err error) {
	conn, err := net.Dial("unix", path)
	if err != nil {
		return r, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(50 * time.Millisecond)) // the replica may be paused
	if err = json.NewEncoder(conn).Encode(c); err == nil {
		err = json.NewDecoder(conn).Decode(&r)
	}
	return r, err
}

func show(value *string) string {
	if value == nil {
		return ""
	}
	return *value
}

type step struct {
	command
	got result
}

// register is one key as a single machine would keep it. Absent is "".
var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		s, _ := input.(step)
		changes := s.Op == "put" || s.Op == "cas" && show(s.Old) == state
		if show(s.got.Value) != state || s.got.Changed != changes {
			return false, state
		}
		if changes {
			return true, show(s.Value)
		}
		return true, state
	},
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		byKey := map[string][]porcupine.Operation{}
		for _, op := range history {
			s, _ := op.Input.(step)
			byKey[s.Key] = append(byKey[s.Key], op)
		}
		return slices.Collect(maps.Values(byKey))
	},
}

// record runs six clients through a storm.
func record(t *testing.T, role string) []porcupine.Operation {
	r := rig.New(t, "kv", role)
	storm := r.Storm
	if role == rig.Durable {
		storm = r.Outages
	}
	return r.History(6, time.Millisecond, func(p rig.Player) rig.Turn {
		seen := map[string]*string{}
		return func(ctx context.Context, n int) (_, _ any, err error) {
			c := command{Op: []string{"get", "get", "put", "cas", "cas"}[p.Rand.IntN(5)], Key: fmt.Sprint("k", p.Rand.IntN(3))}
			if c.Op != "get" {
				c.Old, c.Value = seen[c.Key], new(fmt.Sprint(p.ID, ".", n))
			}
			var got result
			if role != "stale" || c.Op != "get" {
				got, err = call(ctx, p.Client, c)
			} else if got, err = readLocally(filepath.Join(r.Dir, string(rune('a'+n%3))), c); err != nil {
				return nil, nil, nil //nolint:nilerr // that replica is down
			}
			seen[c.Key] = got.Value
			return step{c, got}, nil, err
		}
	}, storm)
}

func TestLinearizableThroughLossPausesKillsAndAPartition(t *testing.T) {
	t.Parallel()
	history := record(t, "replica")
	require.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(register, history, time.Minute))
	for _, swapped := range []bool{true, false} {
		assert.True(t, slices.ContainsFunc(history, func(op porcupine.Operation) bool {
			s, _ := op.Input.(step)
			return s.Op == "cas" && s.got.Changed == swapped
		}), "no cas gave %v", swapped)
	}
}

func TestLinearizableThroughKillsOfAllReplicas(t *testing.T) {
	t.Parallel()
	require.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(register, record(t, rig.Durable), time.Minute))
}

func TestTheSameCheckRejectsLocalReads(t *testing.T) {
	t.Parallel()
	history := record(t, "stale")
	require.Equal(t, porcupine.Illegal, porcupine.CheckOperationsTimeout(register, history, time.Minute))
	writes := slices.DeleteFunc(history, func(op porcupine.Operation) bool {
		s, _ := op.Input.(step)
		return s.Op == "get"
	})
	require.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(register, writes, time.Minute), "only the reads are to blame")
}

func TestCommandLine(t *testing.T) {
	r := rig.New(t, "kv", "replica")
	for _, c := range []struct {
		args  []string
		out   string
		fails bool
	}{
		{[]string{"get", "k"}, "\"k\" is absent\n", true},
		{[]string{"put", "k", "1"}, "", false},
		{[]string{"cas", "k", "0", "2"}, "\"k\" holds \"1\"\n", true},
		{[]string{"cas", "k", "1", "two words"}, "", false},
		{[]string{"get", "k"}, "two words\n", false},
		{[]string{"put", "k", "\xff"}, "keys and values must be UTF-8\n", true},
		{[]string{"put", "k"}, usage + "\n", true},
	} {
		out, err := r.Run(c.args...)
		assert.Equal(t, c.out, out)
		assert.Equal(t, c.fails, err != nil, "%v: %v", c.args, err)
	}
	confirm, err := r.Dial(0).Request(t.Context(), uic.Message{Data: []byte("nonsense")})
	require.NoError(t, err)
	assert.Contains(t, string(confirm.Reply), "send JSON")
	confirm, err = r.Dial(1).Read(t.Context(), []byte(`{"op":"put","key":"k"}`))
	require.NoError(t, err)
	assert.Contains(t, string(confirm.Reply), "a read can only get")
}
