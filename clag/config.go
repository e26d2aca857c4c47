package clag

import (
	"net/netip"
	"time"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// Config sets up an entity. Fields from HistoryBytes on may be left zero.
type Config struct {
	Self          wire.Member
	Founders      []string     // sorted
	NewGroup      wire.GroupID // random; used if this process founds the group
	HasState      bool         // the application takes and restores snapshots
	MaxFrame      int          // unless there are Paths
	ReceiveBuffer int

	HistoryBytes int
	K            int // the history has K x n slots
	// H is the most chunks in one decision, and makes the turn go strictly round,
	// as in the paper. Zero is no limit.
	H int
	// Unpacked starts a new chunk for each answer of Outbox, so that H can
	// count messages, as the paper's h does.
	Unpacked     bool
	ExcludeAfter time.Duration
	// MinVoters is how many voters a durable group keeps, present or not.
	MinVoters int
	// Grace is how long a silent member's place in the history is defended.
	Grace    time.Duration
	MaxStall time.Duration // zero is no limit

	// Features are those that this process has, and Release is its valid name for
	// people. With none it behaves as the first release does.
	Features wire.Features
	Release  string
	// HintUpgrade tells a process of the first release that it is too old.
	HintUpgrade func(wire.MemberID)

	// Paths follows the network. Without it MaxFrame reaches everyone, and never changes.
	Paths Paths
	// Outlet, if set, keeps the send window within the send buffer.
	Outlet Outlet
	// CheckPort, if set, asks whether a member's host refuses datagrams for it. If it does,
	// the host calls PortClosed later.
	CheckPort func(wire.MemberID)

	// Early asks for EventEarly.
	Early bool
	// Hurry, if set, reports whether the last answer of Outbox had an early message.
	Hurry func() bool

	// Replies says that the application answers clients, through Agent.
	Replies bool
	// Program must be the same at every founder.
	Program wire.Program
	// Reads says that it also takes their reads from Agent, once Passed allows.
	Reads bool
	// AddressOf says where clients can reach another member, if that is known.
	AddressOf func(wire.MemberID) netip.AddrPort

	// Disk makes the member durable, and Self must then be the one that it found.
	// The host runs its jobs, and calls Step after each.
	Disk *wal.Log
}

// Paths says how large frames may be at present. One that is larger still arrives, in
// parts, but at a cost.
type Paths interface {
	// MaxFrame is the most that this host takes in one datagram.
	MaxFrame() int
	// FrameTo is the most that reaches a process, or wire.Everyone, in one.
	FrameTo(wire.MemberID) int
}

type fixedPaths int

func (p fixedPaths) MaxFrame() int { return int(p) }

func (p fixedPaths) FrameTo(wire.MemberID) int { return int(p) }

func (c *Config) setDefaults() {
	orDefault[Paths](&c.Paths, fixedPaths(c.MaxFrame))
	orDefault(&c.HistoryBytes, 64<<20)
	orDefault(&c.K, 1<<16)
	orDefault(&c.ExcludeAfter, 3*time.Second)
	orDefault(&c.MinVoters, 3)
	orDefault(&c.Grace, time.Second)
}

func (c *Config) chunkSize() int { return c.Paths.FrameTo(wire.Everyone) - wire.DataHeader }

func orDefault[T comparable](field *T, value T) {
	var zero T
	if *field == zero {
		*field = value
	}
}
