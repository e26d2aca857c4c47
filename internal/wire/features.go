package wire

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/urgc/urgc/internal/wire/codec"
)

// Features is a set of abilities that the first release lacks. Each changes what
// the log means, so a group switches one on only when every member has it.
type Features uint64

const (
	// FeatureMembers keeps a list of the expected members in the log.
	FeatureMembers Features = 1 << iota
	// FeatureVoters lets a silent member leave the view and keep its vote.
	FeatureVoters
	// FeatureServices adds ordered time, locks, consensus and queues with acknowledgements.
	FeatureServices
	// FeatureEarly adds messages that a reader may have ahead of the log.
	FeatureEarly
	// FeaturePipeline lets a durable member send its chunks and decisions while it saves them.
	FeaturePipeline
	// FeatureTree lets the group be a site of a tree.
	FeatureTree Features = 1 << 5

	// Supported is what this release has.
	Supported = FeatureMembers | FeatureVoters | FeatureServices | FeatureEarly | FeaturePipeline | FeatureTree
	// ClientFeatures are the bits of those features that a client must have too.
	ClientFeatures Features = (1<<32 - 1) << 32
)

var featureNames = map[Features]string{
	FeatureMembers:  "members",
	FeatureVoters:   "voters",
	FeatureServices: "services",
	FeatureEarly:    "early",
	FeaturePipeline: "pipeline",
	FeatureTree:     "tree",
}

// Covers reports whether f has all of other.
func (f Features) Covers(other Features) bool { return other&^f == 0 }

// Names lists the set. A feature of a later release is named by its bit.
func (f Features) Names() (names []string) {
	for bit := range Set(f).Ranks {
		names = append(names, cmp.Or(featureNames[1<<bit], "feature-"+strconv.Itoa(int(bit))))
	}
	return names
}

func (f Features) String() string { return strings.Join(f.Names(), ", ") }

// ErrTooOld is matched by every error that an upgrade would cure.
var ErrTooOld = errors.New("a release is too old")

// TooOld says that this process lacks features which its group uses.
func TooOld(missing Features) error {
	return fmt.Errorf("%w: the group uses features that this one lacks (%v): upgrade it", ErrTooOld, missing)
}

// putFeatures ends a frame. The empty set takes no bytes, as in the first release.
func putFeatures(b []byte, f Features) []byte {
	if f == 0 {
		return b
	}
	return codec.PutNumber(b, f)
}

func (r *reader) features() Features {
	if len(r.Rest) == 0 {
		return 0
	}
	return Features(r.set())
}

// Profile is what a process says of its release. That of the first release is zero.
//
// Pledged is within Has, and so is Common.
type Profile struct {
	Has Features
	// Common is what it has heard every member of its view to have.
	Common Features
	// Pledged is what it admits nobody without, and can never go back on.
	Pledged Features
	Release string
}

func (p *Profile) put(b []byte) []byte {
	if p.Has == 0 {
		return b
	}
	return codec.PutBytes(codec.PutNumber(codec.PutNumber(codec.PutNumber(b, p.Has), p.Common), p.Pledged), p.Release)
}

func (p *Profile) read(r *reader) {
	if *p = (Profile{Has: r.features()}); p.Has != 0 {
		p.Common, p.Pledged, p.Release = Features(r.set()), Features(r.set()), r.name()
	}
}
