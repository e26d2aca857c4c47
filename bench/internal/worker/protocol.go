//go:build linux

// Package worker is the process that holds one member of a system under test.
// It offers the load, reads every delivery and keeps the figures, with the same
// code for every system. A system only has to implement [Member].
//
// The harness writes one JSON [Command] a line to standard input, and the worker
// answers each with one [Status] on standard output. It exits when input ends.
package worker

import (
	"context"
	"errors"
	"net/netip"
	"path/filepath"
	"strconv"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// Member is one member of a system under test. It lives as long as its process.
type Member interface {
	// Send submits one message, and may block for flow control. It must not
	// keep data. Calls never overlap.
	Send(ctx context.Context, data []byte) error
	State() State
}

// Repairer is a [Member] that counts its work to make up for lost packets.
type Repairer interface {
	// Repairs counts from the member's start.
	Repairs() Repairs
}

// Router is a [Member] of a site. It sends to a channel, unless told to bypass that for its own group.
type Router interface{ Bypass(on bool) }

// Sites sets up a tree of two sites.
type Sites struct {
	Key [32]byte
	// Local keeps the parent out of the channel.
	Local bool
}

// Repairs are datagrams sent again, requests for them, and complaints of waiting.
type Repairs struct{ Repeated, Recoveries, NACKs uint64 }

// Opener starts a member that passes everything it delivers to sink.
type Opener func(setup Setup, sink *Sink) (Member, error)

// ErrRefused is what Send returns when the member takes no message just now, as
// in an election. Any other error fails the run.
var ErrRefused = errors.New("the member takes no messages now")

// State is what a member knows of its group.
type State struct {
	// Ready says that the whole group has formed.
	Ready  bool
	Leader bool
	// Epoch grows with every view or election.
	Epoch uint64
	// Daemon is the id of a process that does this member's work and counts
	// towards its CPU and memory, or 0.
	Daemon int
	// SocketRoom is the bytes of datagrams that a socket holds under Setup.SocketBuffer.
	SocketRoom int
}

// Setup tells a member who it is.
type Setup struct {
	System string
	// Timeout, unless it is 0, replaces the time after which a peer suspects a
	// member by default.
	Timeout time.Duration
	// Index is this member's place in Addrs.
	Index     int
	Addrs     []netip.Addr
	Interface string
	Key       [32]byte
	// Size is the length of every message.
	Size int
	// Window is the most messages of its own that a member may have on the way.
	// Zero leaves flow control to the system.
	Window uint64
	// SocketBuffer, unless it is 0, is the most that a socket may ask of the
	// kernel, as if net.core.rmem_max and wmem_max were that.
	SocketBuffer int
	// Clients counts the senders outside the group, numbered after the members.
	Clients int
	// Service asks for a replica that gives each query back.
	Service bool
	// DataDir, if set, asks for a synced log, in a directory of its own within it.
	DataDir string
	Sites   Sites `json:",omitzero"`
}

// OwnDir is this member's part of DataDir, or empty.
func (s Setup) OwnDir() string {
	if s.DataDir == "" {
		return ""
	}
	return filepath.Join(s.DataDir, strconv.Itoa(s.Index))
}

// Mode is a way to offer load.
type Mode string

const (
	// Saturate sends as fast as flow control allows.
	Saturate Mode = "saturate"
	// Paced sends on a schedule, whatever the system does: an open loop.
	Paced Mode = "paced"
	// Ping sends one message at a time, each into an idle group.
	Ping Mode = "ping"
)

// Load is the traffic that one member offers.
type Load struct {
	Mode Mode
	// Rate is messages a second, for Paced.
	Rate float64
	// Limit ends the load even if nobody stops it.
	Limit time.Duration
}

// Op is what a command asks for.
type Op string

const (
	OpOpen Op = "open"
	OpLoad Op = "load"
	// OpStop ends the load, and answers once the last Send has returned.
	OpStop Op = "stop"
	// OpPoll is cheap enough to repeat during a measurement.
	OpPoll Op = "poll"
	// OpMark also fills in Status.Interval, and starts the next interval.
	OpMark Op = "mark"
	// OpRoute passes Command.Bypass to a [Router].
	OpRoute Op = "route"
)

// Command is a line from the harness.
type Command struct {
	Op    Op
	Setup Setup `json:",omitzero"`
	Load  Load  `json:",omitzero"`
	// WatchPauses, with OpMark, times every delivery of the next interval. That
	// is too dear to do at saturation.
	WatchPauses bool `json:",omitzero"`
	Bypass      bool `json:",omitzero"`
}

// Status is a line from the worker.
type Status struct {
	// Error is the first thing that went wrong in the worker.
	Error string `json:",omitzero"`
	State State
	Log   Log
	// Pending counts messages that this member sent and has not delivered.
	Pending uint64
	// First is the first delivery since the last mark, or zero.
	First    Delivery `json:",omitzero"`
	Interval Interval `json:",omitzero"`
}

// Delivery is when a message was delivered, and how many came before it.
type Delivery struct {
	At       time.Duration
	Messages uint64
}

// Log sums up everything that a member has delivered.
type Log struct {
	Messages uint64
	// Hash is the CRC-32C of all the payloads, end to end, so it depends on
	// their order.
	Hash uint32
	// Breaks counts messages that were not their sender's next.
	Breaks uint64
}

// Interval holds the figures between two marks.
type Interval struct {
	Elapsed time.Duration
	// Bytes is the payload delivered.
	Bytes  uint64
	CPU    time.Duration
	Allocs uint64
	// Resident is bytes of memory now, and Peak the most since the start.
	Resident, Peak uint64
	LongestPause   time.Duration
	// Latency is nanoseconds from the moment that a message was due to be sent
	// to its delivery at the same member, so it needs only one clock.
	Latency *hdrhistogram.Snapshot `json:",omitzero"`
	// OthersLatency is the same for the other members' messages, to their
	// delivery here. It is kept only where all share one machine.
	OthersLatency *hdrhistogram.Snapshot `json:",omitzero"`
	// Repairs is nil unless the member is a [Repairer].
	Repairs *Repairs `json:",omitzero"`
}
