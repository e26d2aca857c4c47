package clag

import "github.com/urgc/urgc/internal/wire"

// copier is the place for copying stretches of the log between members' disks.
type copier struct{}

func newCopier(*Config, *port, *standing, storage, *negotiator) *copier { return &copier{} }

func (*copier) onFrame(wire.Time, wire.MemberID, []byte) error { return wire.ErrMalformed }

func (*copier) step(wire.Time) wire.Time { return wire.Never }
