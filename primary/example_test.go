package primary_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"log/slog"
	"math/rand/v2"

	"github.com/urgc/urgc/primary"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

type dice struct{ Total int }

func (d *dice) Execute(context.Context, primary.Request) primary.Result {
	roll := 1 + rand.IntN(6)
	return primary.Result{Update: []byte{byte(roll)}, Reply: fmt.Append(nil, d.Total+roll)}
}

func (d *dice) Update(update []byte)       { d.Total += int(update[0]) }
func (d *dice) Refuse(cause error) []byte  { return []byte(cause.Error()) }
func (d *dice) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(d) }
func (d *dice) Restore(r io.Reader) error  { return json.NewDecoder(r).Decode(d) }

func Example() {
	cfg := uic.Config{
		Name: "a", Peers: []string{"a"}, Key: uic.NewKey(),
		Transport: transport.NewNetwork(transport.NetworkOptions{}).Attach(), Logger: slog.New(slog.DiscardHandler),
	}
	replica, err := primary.Start(primary.Config{Config: cfg}, func() primary.Service { return &dice{} })
	if err != nil {
		log.Fatal(err)
	}
	confirm, err := replica.Request(context.Background(), uic.Message{})
	total := string(confirm.Reply)
	fmt.Println("1" <= total && total <= "6", err, replica.Stop())
	// Output: true <nil> <nil>
}
