//go:build linux

package compat

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	commandList = regexp.MustCompile(`(?s)\nAvailable Commands:\n(.*?)\n\n`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S+)?  .*?(?:\(default ([^()]+)\))?$`)
)

// The help is read, and not the source, so the record is what a user is shown.
func TestCommandLines(t *testing.T) {
	dir := built(t)
	hold(t, "flags.txt", slices.Concat(describeCommand(t, dir, "urgcnode"), describeCommand(t, dir, "meshemu")))
}

func describeCommand(t *testing.T, dir string, words ...string) []string {
	name := strings.Join(words, " ")
	help := output(t, filepath.Join(dir, words[0]), slices.Concat(words[1:], []string{"--help"})...)
	lines := []string{name}
	_, flags, _ := strings.Cut(help, "\nFlags:")
	for _, m := range flagLine.FindAllStringSubmatch(flags, -1) {
		short, long, value, byDefault := m[1], m[2], m[3], m[4]
		if long == "--help" {
			continue
		}
		if value != "" {
			value = " VALUE"
		}
		lines = append(lines, name+" "+long+value)
		if short != "" {
			lines = append(lines, name+" "+long+" is also "+short)
		}
		if byDefault != "" {
			lines = append(lines, name+" "+long+" defaults to "+byDefault)
		}
	}
	if list := commandList.FindStringSubmatch(help); list != nil {
		for line := range strings.Lines(list[1]) {
			lines = append(lines, describeCommand(t, dir, append(slices.Clone(words), strings.Fields(line)[0])...)...)
		}
	}
	return lines
}
