package builtin

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxName bounds the name of a lock or a decision.
const MaxName = 255

// CheckName says why a text cannot name a lock or a decision. Only clients ask: what
// is printable changes with Unicode, and a machine must not.
func CheckName(name string) error { return CheckText(name, MaxName) }

// CheckText is CheckName with another bound.
func CheckText(name string, limit int) error {
	if name == "" || len(name) > limit || !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return fmt.Errorf("%.40q cannot be a name: give 1 to %d bytes of printable text", name, limit)
	}
	return nil
}
