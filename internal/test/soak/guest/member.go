//go:build linux

package guest

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"sync"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/primary"
	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

// TreePort is where urgcnode accepts its child site. That one listens on the next port.
const TreePort = 7790

// MemberWork is what each guest with replicas must keep doing.
var MemberWork = []judge.Workload{
	judge.Adds, judge.Reads, judge.Timers, judge.Beats, judge.EarlySent, judge.Executed, judge.Forwarded, judge.Backups,
	judge.Payments, judge.Plain, judge.Audits, judge.Crossed,
}

// replica is what the three kinds have in common.
type replica interface {
	Member() *uic.Member
	Ready(context.Context) error
	Stop() error
	Wait() error
}

// host is a guest's replicas.
type host struct {
	*guest
	counter *uic.Replica
	dice    *primary.Replica
	bank    *object.Node
	sites   map[Group]*tree.Site
	// quiet ends the load.
	quiet context.CancelFunc
}

func (h *host) replicas() []replica { return []replica{h.counter, h.dice, h.bank} } // as in Groups

// Config says where a group's member keeps its data, as uic.Restore needs.
func (s Settings) Config(group Group) uic.Config {
	return uic.Config{Name: s.Name, Peers: s.Peers, Cluster: string(group), DataDir: filepath.Join(s.Dir, string(group))}
}

// config keeps little, so that snapshots are taken and old segments go throughout the run.
func (g *guest) config(group Group) uic.Config {
	c := g.Config(group)
	c.Key, c.Group, c.Interface, c.Logger = g.key, group.address(), lab.Interface, g.log.With("group", group)
	c.ExcludeAfter, c.HistoryBytes, c.RetainBytes, c.TempDir, c.Early = g.ExcludeAfter, 1<<20, 2<<20, filepath.Dir(g.Dir), group == counting
	return c
}

func (h *host) start() (err error) {
	if h.counter, err = uic.Start(h.config(counting), newCounter(h.report)); err != nil {
		return err
	}
	dial := func(ctx context.Context, group string) (*uic.Client, error) {
		return uic.Dial(ctx, h.clientConfig(Group(group)))
	}
	if h.dice, err = primary.Start(primary.Config{Config: h.config(rolling), Dial: dial}, newDice); err != nil {
		return err
	}
	h.bank, err = object.Start(h.config(banking), objects(h.Name)...)
	return err
}

func (h *host) install() error {
	key, err := uic.ReadKeyFile(h.TreeKeyFile)
	if err != nil {
		return err
	}
	parents := func(port uint16) (all []string) {
		for _, addr := range h.Hosts {
			all = append(all, netip.AddrPortFrom(addr, port).String())
		}
		return all
	}
	if h.sites[counting], err = tree.Install(h.counter.Member(), tree.Config{Key: key, Parents: parents(TreePort), Listen: fmt.Sprint(":", TreePort+1)}); err != nil {
		return err
	}
	h.sites[banking], err = tree.Install(h.bank.Member(), tree.Config{Key: key, Parents: parents(TreePort + 1)})
	return err
}

func requesting(request func(context.Context, uic.Message) (uic.Confirm, error)) asker {
	return func(ctx context.Context, data []byte) (uic.Confirm, error) {
		return request(ctx, uic.Message{Data: data})
	}
}

// work calls the replicas from inside.
func (h *host) work(ctx context.Context) error {
	if err := h.install(); err != nil {
		return err
	}
	ctx, h.quiet = context.WithCancel(ctx)
	h.useCounter(ctx, requesting(h.counter.Request), h.counter.Read)
	h.sendEarly(ctx, h.counter.Member())
	h.useDice(ctx, requesting(h.dice.Request), h.dice.Read)
	h.useBank(ctx, func(context.Context) (object.Caller, error) { return h.bank, nil })
	h.useTree(ctx, h.sites[[]Group{counting, banking}[h.Name[0]%2]].Entity, everywhere, below)
	return h.listen()
}

func (g *guest) serve(ctx context.Context) error {
	h := &host{guest: g, sites: map[Group]*tree.Site{}}
	if err := h.start(); err != nil {
		return err
	}
	// A clone may be found out before it has its sites.
	if err := h.work(ctx); err != nil && !errors.Is(err, uic.ErrCloned) && !errors.Is(err, uic.ErrNameTaken) {
		return err
	}
	var all sync.WaitGroup
	causes := make([]error, len(Groups))
	for i, r := range h.replicas() {
		context.AfterFunc(ctx, func() { _ = r.Stop() }) // Wait gives the same
		all.Go(func() {
			err := r.Wait()
			if g.stopping.Store(true); err != nil {
				causes[i] = fmt.Errorf("the replica of %s has stopped: %w", Groups[i], err)
				g.report(judge.Report{Stopped: causes[i].Error()})
			}
		})
	}
	all.Wait()
	return errors.Join(causes...)
}
