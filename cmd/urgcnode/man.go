package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// manCommand is for packagers. Cobra's own generator reads the help as Markdown, which
// loses the stars of a pattern and the columns of a table.
func manCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man DIR",
		Short:  "Write a manual page for each command into DIR",
		Hidden: true,
		Args:   oneFile("name one directory, as in 'urgcnode man /usr/local/share/man/man1'"),
		RunE:   func(cmd *cobra.Command, args []string) error { return writePages(cmd.Root(), args[0]) },
	}
}

func writePages(cmd *cobra.Command, dir string) error {
	err := os.WriteFile(filepath.Join(dir, pageName(cmd)+".1"), []byte(page(cmd)), 0o644) //nolint:gosec // Everyone reads these.
	for _, sub := range subcommands(cmd) {
		if err == nil {
			err = writePages(sub, dir)
		}
	}
	if errors.Is(err, os.ErrNotExist) {
		return usagef("%q is no directory: make it first", dir)
	}
	return err
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func subcommands(cmd *cobra.Command) []*cobra.Command {
	return slices.DeleteFunc(slices.Clone(cmd.Commands()), func(c *cobra.Command) bool { return !c.IsAvailableCommand() })
}

// roff is a page in the man(7) macros.
type roff struct{ strings.Builder }

// The characters that a typesetter would change, so that a line could not be pasted.
var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`)

// add writes a request, and then text that can hold none.
func (r *roff) add(request, text string) {
	r.WriteString(request + "\n")
	for line := range strings.Lines(text) {
		r.WriteString(`\&` + roffEscapes.Replace(strings.TrimSuffix(line, "\n")) + "\n")
	}
}

// paragraphs keeps the lines of any that has an indented one.
func (r *roff) paragraphs(text string) {
	for p := range strings.SplitSeq(strings.TrimRight(text, "\n"), "\n\n") {
		if lines := "\n" + p; strings.Contains(lines, "\n ") || strings.Contains(lines, "\n\t") {
			r.add(".PP\n.nf", p)
			r.add(".fi", "")
		} else {
			r.add(".PP", p)
		}
	}
}

func (r *roff) option(f *pflag.Flag) {
	if f.Hidden || f.Name == "help" {
		return
	}
	value, usage := pflag.UnquoteUsage(f)
	if !slices.Contains([]string{"", "0", "false", "[]"}, f.DefValue) {
		usage += " (default " + f.DefValue + ")"
	}
	r.add(fmt.Sprintf(".TP\n\\fB%s\\fR \\fI%s\\fR", roffEscapes.Replace("--"+f.Name), roffEscapes.Replace(value)), usage)
}

func page(cmd *cobra.Command) string {
	var r roff
	r.add(fmt.Sprintf(".TH %s 1 \"\" urgc\n.nh\n.ad l", strings.ToUpper(pageName(cmd))), "")
	r.add(".SH NAME\n"+pageName(cmd)+` \- `+roffEscapes.Replace(cmd.Short), "")
	r.add(".SH SYNOPSIS", cmd.UseLine())
	if cmd.Long != "" {
		r.add(".SH DESCRIPTION", "")
		r.paragraphs(cmd.Long)
	}
	if cmd.HasAvailableSubCommands() {
		r.add(".SH COMMANDS", "")
		for _, sub := range subcommands(cmd) {
			r.add(".TP\n.BR "+pageName(sub)+" (1)", sub.Short)
		}
	}
	var options roff
	if cmd.Flags().VisitAll(options.option); options.Len() != 0 {
		r.WriteString(".SH OPTIONS\n" + options.String())
	}
	if cmd.Example != "" {
		r.add(".SH EXAMPLES", "")
		r.paragraphs(cmd.Example)
	}
	r.add(`.SH "SEE ALSO"`, "")
	if cmd.HasParent() {
		r.add(".BR "+pageName(cmd.Parent())+" (1).", "")
	}
	r.add(".PP", "The whole manual is in /usr/share/doc/urgcnode, and begins with README.md.")
	return r.String()
}
