package web

import (
	"context"
	"errors"
	"net/http"
	"strconv"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/decisions"
	"github.com/urgc/urgc/uic"
)

// maxLocksShown bounds the locks in a status.
const maxLocksShown = 20

// Holder says who has a lock. Its token is zero if nobody does.
type Holder struct {
	Lock  string           `json:"name"`
	Name  string           `json:"holder"`
	Value string           `json:"value"`
	Token uic.FencingToken `json:"token"`
}

func holderOf(lock string, h uic.Holder) Holder { return Holder{lock, h.Name, h.Value, h.Token} }

// Lock is one that is held or waited for.
type Lock struct {
	Holder
	Waiting int `json:"waiting"`
}

// Locks is the body of /v1/locks.
type Locks struct {
	Locks []Lock `json:"locks"`
}

// Builtins is the part of a Status that is about locks and decisions.
type Builtins struct {
	LocksHeld    int    `json:"locks_held"`
	LockWaiters  int    `json:"lock_waiters"`
	Locks        []Lock `json:"locks"` // the first few by name
	DecidedNames int    `json:"decided_names"`
	DecidedBytes int    `json:"decided_bytes"`
}

func builtinsOf(member *uic.Member, in *uic.Status) Builtins {
	locks := listLocks(member)
	return Builtins{in.LocksHeld, in.LockWaiters, locks[:min(len(locks), maxLocksShown)], in.DecidedNames, in.DecidedBytes}
}

func gaugeBuiltins(gauge func(name, help string, value float64), in *uic.Status) {
	gauge("locks_held", "Locks that have a holder, in the whole group.", float64(in.LocksHeld))
	gauge("lock_waiters", "Calls that wait for a lock, in the whole group.", float64(in.LockWaiters))
	gauge("decided_names", "Names under which a value is decided.", float64(in.DecidedNames))
	gauge("decided_names_limit", "Names that the group can keep.", decisions.MaxDecisions)
	gauge("decided_bytes", "Bytes in decided names and their values.", float64(in.DecidedBytes))
	gauge("decided_limit_bytes", "Bytes that those may take.", decisions.MaxBytes)
}

func listLocks(member *uic.Member) []Lock {
	list := []Lock{}
	for _, l := range member.Locks() {
		list = append(list, Lock{holderOf(l.Name, l.Holder), l.Waiting})
	}
	return list
}

// lockAPI serves /v1/locks.
type lockAPI struct {
	member  *uic.Member
	gate    *gate
	refuser *refuser
}

func (a *lockAPI) list(w http.ResponseWriter, _ *http.Request) {
	if a.gate.inView(w) {
		answer(w, http.StatusOK, Locks{listLocks(a.member)})
	}
}

// holder answers at once, or with ?known= as soon as the token is another. It gives the
// same holder again when its time is up.
func (a *lockAPI) holder(w http.ResponseWriter, r *http.Request) {
	query, ok := a.refuser.query(w, r, "known")
	if !ok {
		return
	}
	known, err := strconv.ParseUint(query.Get("known"), 10, 64)
	if err != nil && query.Has("known") {
		a.refuser.refuse(w, badRequest, "known must be a token, or 0 for no holder")
		return
	}
	a.gate.ask(w, r, builtin.CheckName, func(ctx context.Context, name string) error {
		var latest Holder
		for h, err := range a.member.Holders(ctx, name) {
			if err != nil && (latest.Lock == "" || !errors.Is(err, errGroupSlow)) {
				return err
			} else if err != nil {
				break
			}
			if latest = holderOf(name, h); !query.Has("known") || h.Token != uic.FencingToken(known) {
				break
			}
		}
		answer(w, http.StatusOK, latest)
		return nil
	})
}
