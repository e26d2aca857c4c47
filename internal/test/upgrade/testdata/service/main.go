// Command service is a replicated service with the arguments of "urgcnode run". It
// is built against each release, so it may use only the oldest one's API.
//
// Its state is a hash of every request and its order number, and each reply is that
// state. So one reply vouches for all that its replica and its donors ever applied.
package main

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/urgc/urgc/uic"
)

// ballast makes a snapshot many datagrams long.
var ballast = strings.Repeat("ballast ", 8<<10)

type chain struct{ hash string }

type snapshot struct{ Writer, Hash, Ballast string }

// Apply takes an empty request as a read.
func (c *chain) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if ind.Kind != uic.KindMessage {
		return
	}
	if len(ind.Data) != 0 {
		c.hash = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%s %d %s", c.hash, ind.Order, ind.Data)))
	}
	reply(ind.Order, []byte(c.hash))
}

func (c *chain) Snapshot(w io.Writer) error {
	return json.NewEncoder(w).Encode(snapshot{os.Args[0], c.hash, ballast})
}

func (c *chain) Restore(r io.Reader) error {
	var s snapshot
	if err := json.NewDecoder(r).Decode(&s); err != nil || s.Ballast != ballast {
		log.Panicf("the snapshot is damaged: %v", err)
	}
	c.hash = s.Hash
	log.Printf("restored a snapshot by %s", s.Writer)
	return nil
}

func main() {
	var cfg uic.Config
	flag.StringVar(&cfg.Name, "name", "", "")
	flag.StringVar(&cfg.DataDir, "data-dir", "", "")
	flag.DurationVar(&cfg.ExcludeAfter, "exclude-after", 0, "")
	flag.Bool("json", false, "")
	keyFile, peers := flag.String("key-file", "", ""), flag.String("peers", "", "")
	err := flag.CommandLine.Parse(os.Args[2:])
	if cfg.DataDir != "" {
		cfg.RetainBytes = 1 << 20 // the least, so that a snapshot is soon due
	}
	if err == nil {
		cfg.Key, err = uic.ReadKeyFile(*keyFile)
	}
	if err == nil {
		cfg.Peers = strings.Split(*peers, ",")
		ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
		err = uic.Serve(ctx, cfg, &chain{})
		stop()
	}
	if err != nil {
		log.Fatal(err)
	}
}
