// Package sitehost is how package tree reaches the inside of a member or a client, so
// that package uic need export nothing for it.
package sitehost

import (
	"context"
	"errors"
	"log/slog"

	"github.com/urgc/urgc/internal/site"
)

// Package uic sets these. They take a *uic.Member and a *uic.Client, which cannot be
// named here since uic imports this package.
var (
	OfMember func(member any) Member
	OfClient func(client any) Client
)

// ErrBroken ends a Log or a Tunnel that another will follow.
var ErrBroken = errors.New("the way into the site's log has broken")

// Member is a member of a group that is to be a site.
type Member interface {
	Settings() Settings
	// Claim reports false while an earlier claim has had no Release.
	Claim() bool
	Release()
	// Attach waits until the group has the feature on.
	Attach(ctx context.Context) (Log, error)
	// Inspect runs f on the site as this member has it. F must be quick.
	Inspect(f func(*site.Site))
}

// Settings are what a site needs of a member's.
type Settings struct {
	Name, Cluster, Group string
	Peers                []string
	Keys                 [][32]byte // the first encrypts
	Logger               *slog.Logger
}

// Log is one incarnation's way into the log. It loses no input and keeps their order,
// until it fails with ErrBroken. A force breaks it too: the site may then lack the end of its
// log, and would number other things as it has numbered those.
type Log interface {
	// Group is the identity that the group has for as long as this lasts.
	Group() site.ID
	// Submit copies the input head+body. It blocks while the group is not keeping up.
	Submit(ctx context.Context, head, body []byte) error
	// Order waits until the site has had an input, and so all that was ordered before the call.
	Order(ctx context.Context, in *site.Input) error
	// When waits until ready holds, and then runs do, if that is not nil. Both run under
	// the member's lock, and ready after every step, so they must be quick.
	When(ctx context.Context, ready func(*site.Site) bool, do func(*site.Site)) error
}

// Client is a client that is to be an entity.
type Client interface {
	// Connect waits for a tunnel to some member.
	Connect(ctx context.Context) (Tunnel, error)
}

// Tunnel carries encoded inputs to a member, and its encoded news back.
type Tunnel interface {
	// Group is as for a Log.
	Group() site.ID
	// Send keeps the record, which must never change.
	Send(ctx context.Context, record []byte) error
	Receive(ctx context.Context) ([][]byte, error)
	// Close makes the client turn to another member.
	Close()
}
