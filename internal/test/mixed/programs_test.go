package mixed

import (
	"context"
	"encoding/json"
	"io"
	"strconv"

	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/primary"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

type node interface {
	uictest.Node
	Stop() error
}

// program is one counter, written on each package. Its hook runs inside each addition.
type program struct {
	start func(cfg uic.Config, hook func()) (node, error)
	add   func(context.Context, *uic.Client) (int, error)
}

var programs = map[string]program{
	"uic": {func(cfg uic.Config, hook func()) (node, error) { return uic.Start(cfg, &counter{hook: hook}) }, request},
	"primary": {func(cfg uic.Config, hook func()) (node, error) {
		// The replicas need not agree in this.
		return primary.Start(primary.Config{Config: cfg, Rotate: cfg.Name != "b"}, func() primary.Service { return &counter{hook: hook} })
	}, request},
	"object": {func(cfg uic.Config, hook func()) (node, error) {
		return object.Start(cfg, object.Object{Name: "counter", Everywhere: true, Ops: []object.Operation{addition(hook)}})
	}, func(ctx context.Context, client *uic.Client) (int, error) {
		return addition(nil).Call(ctx, object.Through(client), "counter", object.None{})
	}},
}

func request(ctx context.Context, client *uic.Client) (int, error) {
	confirm, err := client.Request(ctx, uic.Message{})
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(confirm.Reply))
}

var counts = object.NewCounter("counts")

func addition(hook func()) *object.Op[object.None, int] {
	return &object.Op[object.None, int]{Name: "add", Run: func(tx *object.Tx, _ object.None) (int, error) {
		hook()
		counts.Add(tx, "n", 1)
		return int(counts.Get(tx, "n")), nil
	}}
}

type counter struct {
	hook func()
	n    int
}

func (c *counter) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if ind.Kind == uic.KindMessage {
		c.hook()
		c.n++
		reply(ind.Order, []byte(strconv.Itoa(c.n)))
	}
}

func (c *counter) Execute(context.Context, primary.Request) primary.Result {
	c.hook()
	return primary.Result{Update: []byte{1}, Reply: []byte(strconv.Itoa(c.n + 1))}
}

func (c *counter) Update([]byte)              { c.n++ }
func (*counter) Refuse(cause error) []byte    { return []byte(cause.Error()) }
func (c *counter) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(c.n) }

// Restore is as careless as many are.
func (c *counter) Restore(r io.Reader) error {
	_ = json.NewDecoder(r).Decode(&c.n)
	return nil
}
