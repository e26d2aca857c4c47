package uic_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

// Locks, elections and consensus need nothing but a plain member.
func ExampleClient_Lock() {
	ctx, network, key := context.Background(), transport.NewNetwork(transport.NetworkOptions{}), uic.NewKey()
	dir, err := os.MkdirTemp("", "locks") // without disks, a new group grants no lock for 10 s
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	member, err := uic.Open(uic.Config{Name: "a", Peers: []string{"a"}, Key: key, DataDir: dir, Transport: network.Attach(), Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		panic(err)
	}
	defer member.Close()
	go func() {
		for _, err := range member.Indications(ctx) { // a member must read, even with no use for what comes
			if err != nil {
				return
			}
		}
	}()
	client, err := uic.Dial(ctx, uic.ClientConfig{Key: key, Transport: network.Attach()})
	if err != nil {
		panic(err)
	}
	defer client.Close()

	lock, err := client.Lock(ctx, uic.LockOptions{Name: "leader", Value: "host-a:9000"})
	if err != nil {
		panic(err)
	}
	for leader, err := range member.Holders(ctx, "leader") {
		fmt.Println(leader.Value, leader.Token == lock.Token(), err)
		break
	}
	fmt.Println(lock.Unlock(ctx))

	for _, colour := range []string{"red", "green"} {
		d, err := client.Propose(ctx, "colour", []byte(colour))
		fmt.Println(string(d.Value), err)
	}
	_, err = client.AwaitBroadcast(ctx, "b", "round-7", 10*time.Millisecond)
	fmt.Println(errors.Is(err, uic.ErrSuspected))
	// Output:
	// host-a:9000 true <nil>
	// <nil>
	// red <nil>
	// red <nil>
	// true
}
