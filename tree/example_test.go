package tree_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"

	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// newGroup stands for one city's group. It has one member, on a network in memory.
func newGroup() *uic.Member {
	return must(uic.Open(uic.Config{
		Name: "a", Peers: []string{"a"}, Key: uic.NewKey(), Logger: slog.New(slog.DiscardHandler),
		Transport: transport.NewNetwork(transport.NetworkOptions{}).Attach(),
	}))
}

func Example() {
	ctx, treeKey := context.Background(), uic.NewKey()
	paris, lyon := newGroup(), newGroup()
	defer paris.Close()
	defer lyon.Close()

	top := must(tree.Install(paris, tree.Config{Key: treeKey, Listen: "127.0.0.1:0"}))
	defer top.Close()
	child := must(tree.Install(lyon, tree.Config{Key: treeKey, Parents: []string{top.Status().Listening}}))
	defer child.Close()

	x, y := must(top.Entity(ctx, "x")), must(child.Entity(ctx, "y"))
	defer x.Close()
	defer y.Close()
	for _, err := range []error{x.Enter(ctx, "ops"), y.Enter(ctx, "ops"), x.Emit(ctx, "ops", []byte("hello"))} {
		if err != nil {
			fmt.Println(err)
		}
	}
	for ev, err := range y.Events(ctx) {
		fmt.Printf("%v %s %s %s %q %v\n", ev.Kind, ev.Channel, ev.Site, ev.Sender, ev.Data, ev.Members)
		if err != nil || ev.Kind == tree.KindMessage {
			break
		}
	}
	// Output:
	// enter ops .1 y "" [{. x} {.1 y}]
	// message ops . x "hello" []
}
