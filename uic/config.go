package uic

import (
	"cmp"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/net/seed"
	"github.com/urgc/urgc/internal/replica"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

const (
	minHistory      = 64 << 10
	minRetain       = 1 << 20
	minExcludeAfter = 500 * time.Millisecond
)

// Config sets up a member. Name, and either Key or Insecure, are required.
type Config struct {
	// Name is this member's name: 1 to 64 bytes, with no space or comma.
	Name string
	// Peers names the founders, at most 64. They found the group once all of
	// them are up. A process with any other name, or with no Peers, joins it.
	Peers []string

	// Key encrypts and authenticates every datagram. Whoever has it is trusted.
	Key Key
	// AcceptKeys are up to three more keys that open datagrams, for a member that
	// starts while the key is being replaced. See Member.SetKeys.
	AcceptKeys []Key
	// Insecure sends in the clear, with a checksum. Anyone on the network can
	// then read, send and disturb.
	Insecure bool
	// Cluster keeps groups on one address apart. The default is "urgc".
	Cluster string

	// Group is the multicast address. The default is 239.255.77.77:7777, or
	// [ff15::7777]:7777 if Listen or the Seeds are IPv6 addresses.
	Group netip.AddrPort
	// Interface names the network interface, which must exist. The default is the most
	// suitable one, chosen again whenever the host's interfaces change.
	Interface string
	// Listen is this member's unicast address, which is waited for if the host lacks it.
	// A wildcard stands for every address of the host, or of Interface. The default is
	// the wildcard, with the port of a seed if that is free, and otherwise any port.
	Listen netip.AddrPort
	// Seeds are the Listen addresses of some members, as HOST:PORT, for networks
	// where multicast does not find them. One that is up is enough, and the list
	// may include this member. Names are resolved again every 2 s.
	Seeds []string
	// NoMulticast uses unicast alone. Without it, unicast stands in for multicast
	// wherever and whenever that fails, with a warning.
	NoMulticast bool
	// TTL is the hop limit of multicasts. The default, 1, crosses no router.
	TTL int
	// MTU is an upper bound on IP packets. It is seldom needed, since the size that
	// each path carries is found by probing. The default is the interface's MTU.
	MTU int
	// Transport replaces UDP, and with it Group, Interface, Listen, TTL and MTU.
	// Once Open has succeeded, the member closes it.
	Transport transport.Transport

	// Rejoin makes a member that commits suicide join again as a new
	// incarnation, once its application has read what was delivered. Messages
	// in flight fail, and a KindGap or KindRestored comes next.
	Rejoin bool
	// State lets joiners start from the application's state, not from a gap.
	State State
	// Replies says that the application answers clients with Member.Reply. Without
	// it a client is confirmed as soon as its request is ordered. Give every
	// founder the same.
	Replies bool
	// Early has this member's reader get each early message on arrival, as a KindMessage
	// with no Order, and once more as a KindOrdered at its place in the total order. Members
	// may get them in different orders, and one that crashes may be alone in having had one.
	Early bool
	// TempDir holds snapshots in transit, and up to 8 GiB of indications that
	// arrive while one is taken or restored. The default is os.TempDir.
	TempDir string

	// DataDir makes the member durable: it saves what it accepts in this
	// directory, which is its alone, before it says so. Give every member one, and
	// nothing that was confirmed or delivered is lost even if all lose power at once.
	// After a restart the member is the same one, and Indications begin with the
	// last snapshot of State, or else with the oldest event that is retained.
	// The default is to keep everything in memory.
	DataDir string
	// RetainBytes bounds the log in DataDir, not counting the snapshot. More lets
	// members and subscribers come back from a longer absence with no gap. The
	// default is 1 GiB.
	RetainBytes int64
	// MinVoters is how many voters a durable group keeps. A member that falls silent
	// leaves the view, but keeps its vote if fewer would remain, so that it counts
	// again the moment that it is back. More lets the group come back from more
	// outages; less lets it shrink as members die one by one. Give every member the
	// same. The default is 3.
	MinVoters int
	// From is the first event to indicate, for an application with a DataDir and no
	// State that knows how far it got. If that event is gone, a KindGap comes first.
	From Order

	// HistoryBytes bounds the messages kept for members that fall behind. More
	// lets a member survive a longer pause at a given rate. Give every member
	// the same. The default is 64 MiB.
	HistoryBytes int
	// ExcludeAfter is how long a member must be mute to be excluded. Less
	// restores the margin of failures sooner, and takes more pauses for crashes.
	// It has no bearing on how soon delivery resumes. The default is 3 s.
	ExcludeAfter time.Duration
	// MaxStall makes this member commit suicide if its application leaves a
	// full queue of indications unread for so long, which frees the group. The
	// default is to hold the group back for as long as it takes.
	MaxStall time.Duration

	// Logger is told of views, of a lost majority, and of whatever the member is
	// waiting for. The default is slog.Default.
	Logger *slog.Logger
}

// State is an application's replicated state. Both methods are called by
// Member.Indications, on the reader's goroutine and between two indications, so
// they need no lock against it. The group goes on meanwhile.
type State interface {
	// Snapshot writes the state as it is after the last indication.
	Snapshot(w io.Writer) error
	// Restore replaces the state with a complete snapshot, from another member or
	// from the DataDir. An error stops this member.
	Restore(r io.Reader) error
}

// settle checks the settings and returns them with their defaults.
func (c Config) settle() (Config, error) {
	c.Cluster, c.Logger = cmp.Or(c.Cluster, "urgc"), cmp.Or(c.Logger, slog.Default())
	c.Peers = slices.Sorted(slices.Values(c.Peers))
	for _, name := range append([]string{c.Name, c.Cluster}, c.Peers...) {
		if !wire.ValidName(name) {
			return c, badConfig(fmt.Sprintf(
				"%.80q is not a valid name: use 1 to %d bytes of printable text with no space or comma", name, wire.MaxName))
		}
	}
	for i := 1; i < len(c.Peers); i++ {
		if c.Peers[i] == c.Peers[i-1] {
			return c, badConfig(fmt.Sprintf("%q is among the peers twice: give each founder its own name", c.Peers[i]))
		}
	}
	switch hasKey := c.Key != (Key{}); {
	case len(c.Peers) > wire.MaxMembers:
		return c, badConfig(fmt.Sprintf("%d peers are too many: a group has at most %d members", len(c.Peers), wire.MaxMembers))
	case hasKey && c.Insecure:
		return c, badConfig("both a key and insecure mode are set: choose one")
	case !hasKey && !c.Insecure:
		return c, badConfig("there is no key: give every member the same key, or choose insecure mode")
	case c.HistoryBytes != 0 && c.HistoryBytes < minHistory:
		return c, badConfig(fmt.Sprintf("a history of %d bytes is too small: give it at least 64 KiB", c.HistoryBytes))
	case c.ExcludeAfter != 0 && c.ExcludeAfter < minExcludeAfter:
		return c, badConfig(fmt.Sprintf("excluding after %v would exclude idle members: allow at least %v", c.ExcludeAfter, minExcludeAfter))
	case c.MinVoters < 0 || c.MinVoters > wire.MaxMembers:
		return c, badConfig(fmt.Sprintf("a group cannot keep %d voters: choose from 1 to %d", c.MinVoters, wire.MaxMembers))
	case c.MaxStall < 0:
		return c, badConfig("the longest stall is negative: use zero for no limit")
	case c.Transport != nil && (c.Group.IsValid() || c.Interface != "" || c.Listen.IsValid() || c.TTL != 0 || c.MTU != 0):
		return c, badConfig("Group, Interface, Listen, TTL and MTU are for UDP: leave them out when you give a Transport")
	case c.NoMulticast && len(c.Seeds) == 0 && c.Listen.Port() == 0 && c.Transport == nil:
		return c, badConfig("with no multicast, no seed and no fixed port, nobody can be found: give a seed, or a listen port for the others to use as theirs")
	case hasKey || len(c.AcceptKeys) != 0:
		if _, err := keyRing(c.Key, c.AcceptKeys); err != nil {
			return c, err
		}
	}
	return c, c.checkDurable()
}

func (c *Config) checkDurable() error {
	switch {
	case c.DataDir == "" && (c.RetainBytes != 0 || c.From != 0):
		return badConfig("RetainBytes and From are for the log on disk: set DataDir too")
	case c.RetainBytes != 0 && c.RetainBytes < minRetain:
		return badConfig(fmt.Sprintf("%d bytes are too few to retain: give the log at least 1 MiB", c.RetainBytes))
	case c.From != 0 && c.State != nil:
		return badConfig("both From and State are set: a state goes on from its snapshot, so leave From out")
	}
	return nil
}

func (c *Config) newReplica() *replica.Replica {
	return replica.New(replica.Config{
		Rejoin: c.Rejoin, HasState: c.State != nil, Replies: c.Replies, After: wire.Order(max(c.From, 1) - 1),
	})
}

func (c *Config) openTransport() (transport.Transport, error) {
	seeds, err := seed.Parse(c.Seeds)
	if err != nil {
		return nil, badConfig(err.Error())
	}
	t := c.Transport
	if t == nil {
		if t, err = c.openUDP(seeds); err != nil {
			return nil, err
		}
	}
	err = seed.Check(seeds, t.Info().Addr.Addr())
	if size := t.Info().MaxDatagram; size < link.MinDatagram {
		err = fmt.Errorf("the network carries datagrams of %d bytes: raise its MTU to carry %d", size, link.MinDatagram)
	}
	if err != nil {
		if c.Transport == nil {
			_ = t.Close() // the error below says more
		}
		return nil, badConfig(err.Error())
	}
	return t, nil
}

// configError is an ErrConfig whose cause says it all.
type configError struct{ cause error }

func (e configError) Error() string   { return e.cause.Error() }
func (e configError) Unwrap() []error { return []error{ErrConfig, e.cause} }
