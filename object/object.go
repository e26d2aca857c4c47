package object

import (
	"errors"
	"fmt"
	"slices"

	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/object/internal/schedule"
)

// Object declares an object that a member hosts. Its hosts are the members that declare
// it, one or several, and they must declare it alike.
type Object struct {
	Name string
	// Ops are its operations, at most 63.
	Ops []Operation
	// Compatible lists the pairs that may run side by side even on one key, since either
	// order gives the same state and the same results. Two ReadOnly operations always
	// may. Any other pair conflicts, an operation with itself included.
	Compatible [][2]Operation
	// Everywhere says that every member hosts the object. A plain call then costs one
	// message, since each member runs it for itself. So its operations must be
	// deterministic, apart from those with Calls.
	Everywhere bool
}

// Operation is any *Op.
type Operation interface {
	declare() (calls.Op, error)
	run(*Tx, *calls.Job) ([]byte, error)
}

// None is the argument of an operation that takes none, or the result of one that gives none.
type None = struct{}

// Op is an operation that takes an A and gives an R. Both travel as JSON, or as they
// are if they are a string or a []byte. A caller needs only Name and Keys.
type Op[A, R any] struct {
	Name string
	// Run does the work. If it fails or panics, nothing that it did takes effect. When the
	// group's members change it may run again, but it takes effect only once.
	Run func(tx *Tx, arg A) (R, error)
	// Keys names the keys that Run may use, in any table. Calls with no key in common are
	// compatible. Without Keys, the operation may use every key.
	Keys func(arg A) []string
	// ReadOnly says that Run changes nothing in its own object.
	ReadOnly bool
	// Calls lets Run call other operations, with its Tx as the Caller.
	Calls bool
	// Hear runs after Run, in the same transaction, if the call has Plan.ToAll. Every
	// object gets the same responses in the same order, its own among them.
	Hear func(tx *Tx, arg A, responses []Response[R]) error
}

// Response is what one object answered to a call with Plan.ToAll.
type Response[R any] struct {
	Object string
	Result R
	Err    error
}

func (op *Op[A, R]) declare() (calls.Op, error) {
	if op == nil || op.Run == nil {
		return calls.Op{}, errors.New("an operation has no Run")
	}
	if err := errors.Join(checkName(op.Name), checkType[A](), checkType[R]()); err != nil {
		return calls.Op{}, fmt.Errorf("operation %q: %w", op.Name, err)
	}
	return calls.Op{Name: op.Name, Keyed: op.Keys != nil, ReadOnly: op.ReadOnly, Calls: op.Calls}, nil
}

func (op *Op[A, R]) run(tx *Tx, job *calls.Job) ([]byte, error) {
	arg, err := decode[A](job.Arg)
	if err != nil {
		return nil, fmt.Errorf("%s.%s cannot read its argument: %w", job.Object, job.Op, err)
	}
	if job.Second != nil {
		return nil, op.hear(tx, arg, job.Second)
	}
	result, err := op.Run(tx, arg)
	if err != nil {
		return nil, err
	}
	return encode(result)
}

func (op *Op[A, R]) hear(tx *Tx, arg A, round *calls.Round) error {
	if op.Hear == nil {
		return fmt.Errorf("%s cannot take the responses of a call to all: give it a Hear", op.Name)
	}
	responses := make([]Response[R], len(round.Answers))
	for i, a := range round.Answers {
		responses[i].Object = round.Legs[a.Leg].Object
		responses[i].Result, responses[i].Err = resultOf[R](a)
	}
	return op.Hear(tx, arg, responses)
}

func checkName(name string) error {
	if name == "" || len(name) > calls.MaxName {
		return fmt.Errorf("the name has %d bytes: give it 1 to %d", len(name), calls.MaxName)
	}
	return nil
}

func (o *Object) schema() (calls.Schema, error) {
	s := calls.Schema{Name: o.Name, Everywhere: o.Everywhere}
	if err := checkName(o.Name); err != nil {
		return s, err
	}
	if len(o.Ops) == 0 || len(o.Ops) > calls.MaxOps {
		return s, fmt.Errorf("it has %d operations: give it 1 to %d", len(o.Ops), calls.MaxOps)
	}
	for _, operation := range o.Ops {
		if operation == nil {
			return s, errors.New("an operation is nil")
		}
		op, err := operation.declare()
		if err != nil {
			return s, err
		}
		if slices.ContainsFunc(s.Ops, func(other calls.Op) bool { return other.Name == op.Name }) {
			return s, fmt.Errorf("two operations are named %q", op.Name)
		}
		s.Ops = append(s.Ops, op)
	}
	for i := range s.Ops {
		for k := range s.Ops {
			if !s.Ops[i].ReadOnly || !s.Ops[k].ReadOnly {
				s.Ops[i].Conflicts |= schedule.Mode(k).Set()
			}
		}
	}
	for _, pair := range o.Compatible {
		i, k := slices.Index(o.Ops, pair[0]), slices.Index(o.Ops, pair[1])
		if i < 0 || k < 0 {
			return s, errors.New("an operation in Compatible is not in Ops")
		}
		s.Ops[i].Conflicts &^= schedule.Mode(k).Set()
		s.Ops[k].Conflicts &^= schedule.Mode(i).Set()
	}
	return s, nil
}
