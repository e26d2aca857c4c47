package wire

import "github.com/urgc/urgc/internal/wire/codec"

// Program names a package that keeps records of its own among a group's messages, so that
// replicas without it would apply the log differently. It is a valid name, or else empty
// for all that the first release can run.
type Program string

// The programs.
const (
	ProgramPrimary Program = "primary"
	ProgramObject  Program = "object"
)

// Describe is for people.
func (p Program) Describe() string {
	if p == "" {
		return "package uic alone"
	}
	return "package " + string(p)
}

// put writes nothing for the empty one, so a flag must say that there is a name.
func (p Program) put(b []byte) []byte {
	if p == "" {
		return b
	}
	return codec.PutBytes(b, string(p))
}

func (r *reader) program(named bool) Program {
	if !named {
		return ""
	}
	return Program(r.name())
}
