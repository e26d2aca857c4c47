//go:build linux

// Command peers is the benchmark's worker for the systems that urgc is compared
// with. It is a module of its own so that users of urgc never download them.
// The harness builds and starts it: see `go run ./bench --help`.
package main

import (
	"context"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/urgc/urgc/bench/internal/crowd"
	"github.com/urgc/urgc/bench/internal/worker"
)

func main() {
	// The libraries allocate for every entry. This spends memory to make them
	// faster, and speed is what is compared.
	debug.SetGCPercent(400)
	if err := serve(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

func serve(ctx context.Context) error {
	if len(os.Args) == 2 && os.Args[1] == "jetstream-clients" {
		dialJobs := crowd.Jobs(dialJetStreamJobs)
		return crowd.Serve(ctx, os.Stdin, os.Stdout, func(ctx context.Context, setup crowd.Setup) (crowd.Client, error) {
			if setup.Jobs {
				return dialJobs(ctx, setup)
			}
			return dialJetStream(ctx, setup)
		})
	}
	return worker.Serve(ctx, os.Stdin, os.Stdout, map[string]worker.Opener{
		"etcd":           openEtcd,
		"etcd-tls":       openEtcdTLS,
		"hashicorp":      openHashicorp,
		"jetstream":      openJetStream,
		"corosync-knet":  corosyncOver("knet"),
		"corosync-mcast": corosyncOver("udp"),
	})
}
