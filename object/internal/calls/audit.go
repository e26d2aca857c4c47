package calls

import (
	"fmt"

	"github.com/urgc/urgc/object/internal/schedule"
)

// access is a way to use a table.
type access uint8

const (
	reads access = iota
	adds
	writes
	accesses = iota
)

type use struct {
	table string
	how   access
}

// audit finds operations that are declared compatible, though they use one table in
// ways that do not commute. Only a run shows what an operation uses, and members run
// different ones, so this can warn but not refuse.
type audit struct {
	users  map[use]schedule.Modes
	warned bool
}

// maxAudited bounds the tables of a program that makes up their names.
const maxAudited = 1024

func (a *audit) note(s *Schema, mode schedule.Mode, uses []use) error {
	for _, u := range uses {
		if a.warned || a.users[u].Has(mode) || int(mode) == len(s.Ops) || len(a.users) == maxAudited {
			continue
		}
		if a.users == nil {
			a.users = map[use]schedule.Modes{}
		}
		a.users[u] |= mode.Set()
		for how := range access(accesses) {
			if how == u.how && how != writes {
				continue
			}
			for other := range (a.users[use{u.table, how}] &^ s.Ops[mode].Conflicts).All {
				a.warned = true
				return fmt.Errorf("%s and %s of %q are declared compatible, but one changes %q and the other reads or sets it, so replicas may differ: take the pair out of Compatible",
					s.Ops[other].Name, s.Ops[mode].Name, s.Name, u.table)
			}
		}
	}
	return nil
}
