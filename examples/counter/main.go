// Command counter is one replica of the counter in docs/start/tutorial.md. Each request
// is a number to add, and its reply is the new total. Its client is "urgcnode send".
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/urgc/urgc/uic"
)

var (
	name    = flag.String("name", "", "this replica's name")
	peers   = flag.String("peers", "a,b,c", "the names of the replicas that start the group")
	keyFile = flag.String("key-file", "group.key", "the group key")
	iface   = flag.String("iface", "", "the network interface")
	dataDir = flag.String("data-dir", "", "where this replica keeps its log, to survive a crash of all")
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	key, err := uic.ReadKeyFile(*keyFile)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return uic.Serve(ctx, uic.Config{
		Cluster:   "counter",
		Name:      *name,
		Peers:     strings.Split(*peers, ","),
		Key:       key,
		Interface: *iface,
		DataDir:   *dataDir,
	}, &counter{})
}
