package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/urgc/urgc/internal/wire/textfile"
)

// maxFile keeps a wrong path, such as a device's, from being read without end.
const maxFile = 64 << 10

// entry is a key of the file.
type entry struct {
	key   string
	line  int
	value any // as the TOML decoder gives it
	table []entry
}

// applyFile checks every key, but takes only those of cmd: first from the table
// that has its name, or its parent's, then from that of the command which it is Like,
// and then from the top.
func (o *Origins) applyFile(cmd *cobra.Command, path string) error {
	top, err := readFile(path)
	if err != nil {
		return err
	}
	commands := cmd.Root().Commands()
	var own, model, shared, others []entry
	for _, e := range top {
		if _, isTable := e.value.(map[string]any); !isTable {
			shared = append(shared, e)
			continue
		}
		i := slices.IndexFunc(commands, func(c *cobra.Command) bool { return c.Name() == e.key })
		if i < 0 {
			return fmt.Errorf("%s: the table %q is no command; name it after one, as in [run], or put its keys at the top", place(path, e.line), e.key)
		}
		if err := checkKeys(path, e.table, commands[i]); err != nil {
			return err
		}
		switch {
		case commands[i] == cmd || commands[i] == cmd.Parent():
			own = e.table
		case e.key == cmd.Annotations[Like]:
			model = e.table
		default:
			others = append(others, e)
		}
	}
	if err := checkKeys(path, shared, commands...); err != nil {
		return err
	}
	for _, e := range slices.Concat(own, model, shared) {
		f := cmd.Flags().Lookup(e.key)
		if f == nil || f.Changed {
			continue
		}
		values, err := texts(f, e.value, filepath.Dir(path))
		if err != nil {
			return fmt.Errorf("%s: %s %w", place(path, e.line), e.key, err)
		}
		if err := o.set(f, values, place(path, e.line)); err != nil {
			return err
		}
	}
	for _, table := range others {
		for _, e := range table.table {
			if f := cmd.Flags().Lookup(e.key); f != nil && !f.Changed {
				o.missed = append(o.missed, missed{e.key, table.key, place(path, e.line)})
			}
		}
	}
	return nil
}

func place(path string, line int) string { return fmt.Sprintf("%q, line %d", path, line) }

func checkKeys(path string, entries []entry, commands ...*cobra.Command) error {
	known := slices.DeleteFunc(settingsOf(commands...), func(name string) bool { return name == fileFlag })
	for _, e := range entries {
		if !slices.Contains(known, e.key) {
			return fmt.Errorf("%s: %q is no setting here%s", place(path, e.line), e.key,
				cmp.Or(suggest(e.key, known), "; a key is the name of a flag, without the leading dashes"))
		}
	}
	return nil
}

// texts spells a value as it would be typed after its flag.
func texts(f *pflag.Flag, value any, dir string) (all []string, err error) {
	list, isArray := value.([]any)
	if !isArray {
		list = []any{value}
	} else if !isList(f) {
		return nil, errors.New("takes one value: remove the brackets")
	}
	for _, item := range list {
		switch item.(type) {
		case string, int64, bool:
		default:
			return nil, errors.New("takes text in quotes, a whole number, or true or false")
		}
		text := strings.TrimSpace(fmt.Sprint(item))
		if isPath(f) && strings.ContainsFunc(text, unicode.IsControl) {
			return nil, errors.New(`has a backslash that stands for a control character: put the path in single quotes, as in 'C:\temp\new'`)
		}
		// A service's working directory is nowhere near its files.
		if isPath(f) && text != "" && !filepath.IsAbs(text) {
			text = filepath.Join(dir, text)
		}
		all = append(all, text)
	}
	return all, nil
}

func readFile(path string) ([]entry, error) {
	var raw []byte
	f, err := os.Open(path)
	if err == nil {
		defer f.Close()
		raw, err = io.ReadAll(io.LimitReader(f, maxFile+1))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the file of --config: %w", err)
	}
	if len(raw) > maxFile {
		return nil, fmt.Errorf("%q is over %d bytes long; give --config a TOML file of settings", path, maxFile)
	}
	lines := strings.Split(textfile.Decode(raw), "\n")
	for i, line := range lines {
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return nil, fmt.Errorf("%s: this is neither UTF-8 nor UTF-16; save the file as UTF-8", place(path, i+1))
		}
		// The fence around a block that was copied from a page is no TOML, and says nothing.
		if lines[i] = tidy(line); fence.MatchString(lines[i]) {
			lines[i] = ""
		}
	}
	var top map[string]toml.Primitive
	meta, err := toml.Decode(strings.Join(lines, "\n"), &top)
	if bad := (toml.ParseError{}); errors.As(err, &bad) {
		return nil, fmt.Errorf(`%s: %s; write each setting once, with text, times and sizes in straight quotes, as in history = "64MiB"`,
			place(path, bad.Position.Line), bad.Message)
	} else if err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	return entries(&meta, top), nil
}

var fence = regexp.MustCompile("^ *```[a-zA-Z]* *$")

var quotedOrRest = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|'[^']*'|[^"']+`)

// tidy makes plain spaces of those that come with text pasted from a page, where
// they stand outside quotes.
func tidy(line string) string {
	return quotedOrRest.ReplaceAllStringFunc(line, func(part string) string {
		if part[0] == '"' || part[0] == '\'' {
			return part
		}
		return strings.Map(func(r rune) rune {
			if unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) {
				return ' '
			}
			return r
		}, part)
	})
}

// probe refuses every value, since the decoder tells a key's line only in an error.
type probe struct{ value any }

func (p *probe) UnmarshalTOML(value any) error {
	p.value = value
	return errors.ErrUnsupported
}

func entries(meta *toml.MetaData, table map[string]toml.Primitive) (all []entry) {
	for key, primitive := range table {
		var (
			p     probe
			at    toml.ParseError
			inner map[string]toml.Primitive
		)
		errors.As(meta.PrimitiveDecode(primitive, &p), &at)
		e := entry{key: key, line: at.Position.Line, value: p.value}
		if _, isTable := p.value.(map[string]any); isTable && meta.PrimitiveDecode(primitive, &inner) == nil {
			// A table that only a dotted key implies has no line of its own.
			if e.table = entries(meta, inner); e.line == 0 && len(e.table) > 0 {
				e.line = e.table[0].line
			}
		}
		all = append(all, e)
	}
	slices.SortFunc(all, func(a, b entry) int { return cmp.Or(cmp.Compare(a.line, b.line), cmp.Compare(a.key, b.key)) })
	return all
}
