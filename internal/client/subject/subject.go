// Package subject checks and matches hierarchical subjects such as /stocks/auto/ford.
package subject

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Max bounds a subject or a pattern, in bytes.
const Max = 255

// ErrInvalid is matched by every error of this package.
var ErrInvalid = errors.New("bad subject")

// Check says what is wrong with a message's subject.
func Check(subject string) error { return check(subject, false) }

// CheckPattern says what is wrong with a pattern.
func CheckPattern(pattern string) error { return check(pattern, true) }

func check(text string, wild bool) error {
	if problem := problemOf(text, wild); problem != "" {
		return fmt.Errorf("%w %.80q: %s", ErrInvalid, text, problem)
	}
	return nil
}

func problemOf(text string, wild bool) string {
	switch {
	case !strings.HasPrefix(text, "/"):
		return "start it with a slash, as in /stocks/auto/ford"
	case len(text) > Max:
		return "shorten it to 255 bytes"
	case !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }):
		return "use printable UTF-8 with no space"
	}
	for name := range strings.SplitSeq(text[1:], "/") {
		switch {
		case name == "":
			return "every slash must be followed by a name"
		case !strings.Contains(name, "*"):
		case !wild:
			return "only a subscription's pattern may have a *"
		case name != "*" && name != "**":
			return "a wildcard is a whole level: * for one level, or ** for any number"
		}
	}
	return ""
}

// level splits "/a/b" into "a" and "/b".
func level(path string) (name, rest string) {
	if i := strings.IndexByte(path[1:], '/'); i >= 0 {
		return path[1 : i+1], path[i+1:]
	}
	return path[1:], ""
}

// Match reports whether a subject fits a pattern. A * stands for one level, and
// a ** for any number, none included.
func Match(pattern, subject string) bool {
	// Only the latest ** ever needs to take more, so the cost is at most the
	// product of the two lengths.
	var afterStar, starTook string
	starred := false
	for subject != "" {
		if pattern != "" {
			want, patternRest := level(pattern)
			if want == "**" {
				pattern, afterStar, starTook, starred = patternRest, patternRest, subject, true
				continue
			}
			if name, rest := level(subject); want == "*" || want == name {
				pattern, subject = patternRest, rest
				continue
			}
		}
		if !starred {
			return false
		}
		_, starTook = level(starTook)
		pattern, subject = afterStar, starTook
	}
	for strings.HasPrefix(pattern, "/**") {
		pattern = pattern[3:]
	}
	return pattern == ""
}
