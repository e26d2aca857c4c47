package uic

import (
	"bufio"
	"fmt"
	"strings"

	"github.com/urgc/urgc/internal/wire"
)

// programOf says which package has started a replica. Only ours can have the method.
func programOf(state State) wire.Program {
	if served, ok := state.(*servedState); ok {
		if p, ok := served.service.(interface{ Program() wire.Program }); ok {
			return p.Program()
		}
	}
	return ""
}

// programMagic, a name and a newline mark a program's snapshot, so that no other takes it
// for its own. The rest have no mark, as in the first release.
const programMagic = "\x89urgc program\x00\x3c\xe1"

func markProgram(w *bufio.Writer, p wire.Program) {
	if p != "" {
		_, _ = w.WriteString(programMagic + string(p) + "\n") // Flush has the error
	}
}

// checkProgram reads the mark.
func checkProgram(r *bufio.Reader, own wire.Program) error {
	var theirs wire.Program
	if head, _ := r.Peek(len(programMagic)); string(head) == programMagic {
		line, err := r.ReadSlice('\n')
		if err != nil {
			return err
		}
		theirs = wire.Program(strings.TrimSpace(string(line[len(programMagic):])))
	}
	if theirs != own {
		return badConfig(fmt.Sprintf("the group runs %s, and this member %s: start it as the others were started", theirs.Describe(), own.Describe()))
	}
	return nil
}
