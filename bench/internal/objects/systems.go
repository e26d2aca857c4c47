package objects

import (
	"context"
	"encoding/json"
	"io"
	"strconv"
	"time"

	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/uic"
)

type member interface {
	Member() *uic.Member
	Ready(context.Context) error
	Wait() error
}

type await func(context.Context) (int64, error)

type system struct {
	name  string
	start func(cfg uic.Config, wait time.Duration) (member, error)
	call  func(ctx context.Context, client *uic.Client, key string) await
}

var systems = []system{
	{"Serve", startService, callService},
	{"object, everywhere", func(cfg uic.Config, wait time.Duration) (member, error) {
		return object.Start(cfg, counters(wait, true))
	}, callObject},
	{"object, one host", func(cfg uic.Config, wait time.Duration) (member, error) {
		if cfg.Name != cfg.Peers[0] {
			return object.Start(cfg)
		}
		return object.Start(cfg, counters(wait, false))
	}, callObject},
}

type service struct {
	wait   time.Duration
	counts map[string]int64
}

func (s *service) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if ind.Kind == uic.KindMessage {
		time.Sleep(s.wait)
		key := string(ind.Data)
		s.counts[key]++
		reply(ind.Order, strconv.AppendInt(nil, s.counts[key], 10))
	}
}

func (s *service) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(s.counts) }

func (s *service) Restore(r io.Reader) error {
	clear(s.counts)
	return json.NewDecoder(r).Decode(&s.counts)
}

func startService(cfg uic.Config, wait time.Duration) (member, error) {
	return uic.Start(cfg, &service{wait, map[string]int64{}})
}

func callService(ctx context.Context, client *uic.Client, key string) await {
	call, err := client.Submit(ctx, uic.Message{Data: []byte(key)})
	return func(ctx context.Context) (int64, error) {
		if err != nil {
			return 0, err
		}
		confirm, err := call.Await(ctx)
		if err != nil {
			return 0, err
		}
		return strconv.ParseInt(string(confirm.Reply), 10, 64)
	}
}

var counts = object.NewCounter("counts")

func increment(wait time.Duration) *object.Op[string, int64] {
	return &object.Op[string, int64]{
		Name: "increment",
		Keys: func(key string) []string { return []string{key} },
		Run: func(tx *object.Tx, key string) (int64, error) {
			n := counts.Get(tx, key) + 1
			time.Sleep(wait)
			counts.Add(tx, key, 1)
			return n, nil
		},
	}
}

func counters(wait time.Duration, everywhere bool) object.Object {
	return object.Object{Name: "counters", Everywhere: everywhere, Ops: []object.Operation{increment(wait)}}
}

var stub = increment(0)

func callObject(ctx context.Context, client *uic.Client, key string) await {
	return stub.Start(ctx, object.Through(client), "counters", key).Wait
}
