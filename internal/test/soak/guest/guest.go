//go:build linux

// Package guest is the program that the soak runs beside urgcnode, to use all the services.
// On a member's host it has a replica in each of three more groups, and on a client's host it
// has clients of all four. It prints what it sees for package judge.
//
// No call has a timeout, so one that hangs shows as a lack of progress.
package guest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/atomic"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/linear"
	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/uic"
)

// Group is the cluster name of one of the groups.
type Group string

const (
	// daemons is the group of urgcnode, which is the top of the tree.
	daemons Group = "urgc"
	// counting runs a uic.Service, and is a site under daemons.
	counting Group = "counter"
	// rolling runs package primary, and calls counting.
	rolling Group = "dice"
	// banking runs package object, and is a site under counting.
	banking Group = "bank"
)

// Groups are those whose members are guests.
var Groups = []Group{counting, rolling, banking}

// address gives each group its own port, so that none has to read another's datagrams.
func (g Group) address() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{239, 255, 77, 77}), uint16(7778+slices.Index(Groups, g)))
}

// Settings are a guest's one argument, as JSON.
type Settings struct {
	// ID is the host's Name, a dot, and something that no other process has.
	ID                   judge.Guest
	Name                 string
	KeyFile, TreeKeyFile string
	ExcludeAfter         time.Duration
	// Dir has a data directory for each group. A client has none.
	Dir   string
	Peers []string
	// Hosts are the founders' addresses.
	Hosts []netip.Addr
}

// Now reads a clock that all processes share, and that nobody can set.
func Now() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every Linux has that clock
	return time.Duration(now.Nano())
}

func since(from time.Duration) linear.Span { return linear.Span{From: from, To: Now()} }

// Line is what a process sends as its nth message. Most are short, and a few take many datagrams.
func Line(id string, n uint64) string {
	repeats := int(n % 23)
	if n%101 == 0 {
		repeats = int(n % 2999)
	}
	return strings.Repeat(fmt.Sprint(id, " ", n, " "), 1+repeats)
}

type guest struct {
	Settings
	key     uic.Key
	log     *slog.Logger
	callers atomic.Uint64
	loops   sync.WaitGroup
	// stopping says that a replica has ended, after which any call may fail.
	stopping atomic.Bool

	mu  sync.Mutex
	out *json.Encoder
}

// Run is the whole program. It returns when ctx ends, or once every replica has stopped.
func Run(ctx context.Context, argument string) (err error) {
	g := &guest{out: json.NewEncoder(os.Stdout), log: slog.New(slog.NewTextHandler(os.Stderr, nil))}
	if err := json.Unmarshal([]byte(argument), &g.Settings); err != nil {
		return err
	}
	if g.key, err = uic.ReadKeyFile(g.KeyFile); err != nil {
		return err
	}
	if g.Dir != "" {
		return g.serve(ctx)
	}
	g.visit(ctx)
	return nil
}

// report returns once the line is in the pipe, where it outlives a kill.
func (g *guest) report(r judge.Report) {
	g.mu.Lock()
	defer g.mu.Unlock()
	_ = g.out.Encode(r) // a broken pipe ends the process
}

// caller numbers its calls from 1. One whose call has failed cannot know which number is next, and is replaced.
type caller struct {
	Name   string
	Number uint64
}

func (g *guest) newCaller() caller { return caller{fmt.Sprint(g.ID, "/", g.callers.Inc()), 1} }

func (c caller) data(verb string) []byte { return fmt.Append(nil, verb, " ", c.Name, " ", c.Number) }

// slot is the period of every loop. All guests begin each at one moment, so their calls contend, and share syncs.
const slot = time.Second

func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// repeat takes a step in each slot that the last has left free, and counts the caller's number up if it succeeds.
func (g *guest) repeat(ctx context.Context, what string, step func(context.Context, caller) error) {
	g.loops.Go(func() {
		for c := g.newCaller(); pause(ctx, slot-Now()%slot); {
			switch err := step(ctx, c); {
			case err == nil:
				c.Number++
			case ctx.Err() != nil:
			case errors.Is(err, object.ErrAborted) && explained(err): // it changed nothing, so its number is still free
			case explained(err) || g.stopping.Load():
				g.log.Info("a call has failed", "of", what, "caller", c, "cause", err)
				c = g.newCaller()
			default:
				g.report(judge.Report{Fault: fmt.Sprintf("%s, call %v: %v", what, c, err)})
			}
		}
	})
}

// explained tells the errors that the soak's faults may cause.
func explained(err error) bool {
	is := func(causes ...error) bool {
		return slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
	}
	// A member that was removed while it was cut off finds its directory refused, with ErrConfig.
	return is(uic.ErrRemoved) || !is(uic.ErrFull, uic.ErrTooLarge, uic.ErrConfig, uic.ErrConflict, uic.ErrNoQueue, uic.ErrTooOld) &&
		is(uic.ErrSessionExpired, uic.ErrClosed, uic.ErrOutcomeUnknown, uic.ErrNotSent, uic.ErrNoReply, uic.ErrLockLost, uic.ErrCloned,
			uic.ErrNameTaken, object.ErrUnreachable, object.ErrDeadlock, errOverdrawn)
}

// clientConfig has sessions that the longer faults end.
func (g *guest) clientConfig(group Group) uic.ClientConfig {
	return uic.ClientConfig{
		Name: g.Name, Key: g.key, Cluster: string(group), Group: group.address(), Interface: lab.Interface,
		SessionTimeout: max(time.Second, g.ExcludeAfter*4/3), Logger: g.log.With("group", group),
	}
}
