// Command program is a replica of package primary or object, with the arguments of
// "urgcnode run". No release has these packages, so it is built against today's code only.
package main

import (
	"context"
	"flag"
	"io"
	"log"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/primary"
	"github.com/urgc/urgc/uic"
)

type echo struct{}

func (echo) Execute(_ context.Context, r primary.Request) primary.Result {
	return primary.Result{Reply: r.Data}
}
func (echo) Update([]byte)             {}
func (echo) Refuse(cause error) []byte { return []byte(cause.Error()) }
func (echo) Snapshot(io.Writer) error  { return nil }
func (echo) Restore(io.Reader) error   { return nil }

func main() {
	var cfg uic.Config
	flag.StringVar(&cfg.Name, "name", "", "")
	flag.Bool("json", false, "")
	keyFile, peers, pkg := flag.String("key-file", "", ""), flag.String("peers", "", ""), flag.String("package", "", "")
	err := flag.CommandLine.Parse(os.Args[2:])
	if err == nil {
		cfg.Key, err = uic.ReadKeyFile(*keyFile)
	}
	if err == nil {
		cfg.Peers = strings.Split(*peers, ",")
		ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
		if *pkg == "object" {
			err = object.Serve(ctx, cfg)
		} else {
			err = primary.Serve(ctx, primary.Config{Config: cfg}, func() primary.Service { return echo{} })
		}
		stop()
	}
	if err != nil {
		log.Fatal(err)
	}
}
