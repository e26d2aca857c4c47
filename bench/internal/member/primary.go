//go:build linux

package member

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strconv"

	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/primary"
	"github.com/urgc/urgc/uic"
)

// ServePrimary reads a worker.Setup, and runs a replica of package primary on default
// settings until its input ends. Each reply is the executing host and a count.
func ServePrimary(in io.Reader) error {
	var setup worker.Setup
	if err := json.NewDecoder(in).Decode(&setup); err != nil {
		return err
	}
	cfg := uic.Config{Name: strconv.Itoa(setup.Index), Key: setup.Key, Interface: setup.Interface, DataDir: setup.OwnDir()}
	for i := range setup.Addrs {
		cfg.Peers = append(cfg.Peers, strconv.Itoa(i))
	}
	r, err := primary.Start(primary.Config{Config: cfg}, func() primary.Service { return &counter{host: setup.Index} })
	if err != nil {
		return err
	}
	_, _ = io.Copy(io.Discard, in) // however it ends
	return r.Stop()
}

type counter struct{ host, count int }

func (c *counter) Execute(context.Context, primary.Request) primary.Result {
	return primary.Result{Update: []byte{1}, Reply: fmt.Append(nil, c.host, c.count+1)}
}

func (c *counter) Update([]byte)              { c.count++ }
func (c *counter) Refuse(cause error) []byte  { return []byte(cause.Error()) }
func (c *counter) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(c.count) }
func (c *counter) Restore(r io.Reader) error  { return json.NewDecoder(r).Decode(&c.count) }
