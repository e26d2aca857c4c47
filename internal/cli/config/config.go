// Package config fills in the flags that a command line leaves out, from URGC_*
// variables and then from a TOML file. It works on any flag, so a new one
// needs nothing here.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Prefix starts the name of every variable.
const Prefix = "URGC_"

// Like is the annotation of a command that also reads another command's table.
const Like = "config-like"

const fileFlag = "config"

// Origins says where the settings that were not typed come from.
type Origins struct {
	places map[string]string // by flag
	missed []missed
}

// missed is a key that the command could have used, had it not been in another's table.
type missed struct{ key, table, place string }

// Register gives --config, and completion of values, to each command below root
// that has flags. A misspelt flag then gets the same hint as a misspelt key.
func Register(root *cobra.Command) {
	root.SetFlagErrorFunc(suggestFlag)
	for _, cmd := range root.Commands() {
		if Register(cmd); !cmd.HasFlags() {
			continue
		}
		cmd.Flags().String(fileFlag, "", "TOML `FILE` with settings; "+Prefix+"* variables override it, and flags both")
		registerCompletion(cmd)
	}
}

func suggestFlag(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	var flags []string
	for _, name := range settingsOf(cmd) {
		flags = append(flags, "--"+name)
	}
	// With one dash, a name is taken for a row of letters.
	typed, _, _ := strings.Cut(cmp.Or(unknown.GetSpecifiedShortnames(), unknown.GetSpecifiedName()), "=")
	return fmt.Errorf("%w%s", err, suggest("--"+typed, flags))
}

// Apply sets cmd's flags, once its command line is parsed.
func Apply(cmd *cobra.Command, environ []string) (Origins, error) {
	origins := Origins{places: map[string]string{}}
	file := cmd.Flags().Lookup(fileFlag)
	if file == nil {
		return origins, nil
	}
	err := origins.applyVariables(cmd, environ)
	if err == nil && file.Value.String() != "" {
		err = origins.applyFile(cmd, file.Value.String())
	}
	if err != nil {
		return Origins{}, err
	}
	return origins, nil
}

func variable(flag string) string {
	return Prefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

func (o *Origins) applyVariables(cmd *cobra.Command, environ []string) error {
	known := map[string]string{}
	for _, flag := range settingsOf(cmd.Root().Commands()...) {
		known[variable(flag)] = flag
	}
	for _, pair := range environ {
		name, text, _ := strings.Cut(pair, "=")
		if text = strings.TrimSpace(text); text == "" || !strings.HasPrefix(name, Prefix) {
			continue
		}
		if known[name] == "" {
			// Only a warning: Kubernetes, for one, makes up variables from a service's name.
			cmd.PrintErrf("%s: ignoring the variable %q, which is no setting%s\n", cmd.Root().Name(), name, suggest(name, slices.Sorted(maps.Keys(known))))
		}
		f := cmd.Flags().Lookup(known[name])
		if f == nil || f.Changed {
			continue
		}
		values := []string{text}
		if isList(f) {
			values = strings.Split(text, ",")
		}
		if err := o.set(f, values, "the variable "+name); err != nil {
			return err
		}
	}
	return nil
}

func (o *Origins) set(f *pflag.Flag, values []string, origin string) error {
	for _, text := range values {
		if err := f.Value.Set(strings.TrimSpace(text)); err != nil {
			return fmt.Errorf("%s: %s cannot be %q: %s", origin, f.Name, text, cure(f, err))
		}
	}
	f.Changed, o.places[f.Name] = true, origin
	return nil
}

// cure replaces the errors of pflag's own types, which name Go functions.
func cure(f *pflag.Flag, err error) string {
	switch kind := f.Value.Type(); {
	case kind == "bool":
		return "give true or false"
	case strings.HasPrefix(kind, "int"):
		return "give a whole number"
	case strings.HasPrefix(kind, "uint"):
		return "give a whole number from 0 up"
	default:
		return err.Error()
	}
}

func isList(f *pflag.Flag) bool {
	_, ok := f.Value.(pflag.SliceValue)
	return ok
}

// placeholder is the word that stands for a flag's value in the help.
func placeholder(f *pflag.Flag) string {
	word, _ := pflag.UnquoteUsage(f)
	return word
}

func isPath(f *pflag.Flag) bool { return placeholder(f) == "FILE" || placeholder(f) == "DIR" }

func settingsOf(commands ...*cobra.Command) (names []string) {
	for _, cmd := range commands {
		if cmd.Flags().Lookup(fileFlag) == nil {
			continue
		}
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if f.Name != "help" {
				names = append(names, f.Name)
			}
		})
	}
	return names
}

// Explain says where the settings that err speaks of were made. An error that
// names none may be about any.
func (o *Origins) Explain(err error) string {
	var named, all string
	for _, name := range slices.Sorted(maps.Keys(o.places)) {
		line := "--" + name + " comes from " + o.places[name] + ".\n"
		all += line
		// The library calls --exclude-after ExcludeAfter, --key-file a key file, and --iface Interface.
		field := strings.NewReplacer("-", " ?", "iface", "interface").Replace(regexp.QuoteMeta(name))
		spelling := `--` + regexp.QuoteMeta(name) + `\b`
		if !strings.Contains(err.Error(), "--") {
			spelling = `(?i)\b` + field
		}
		if regexp.MustCompile(spelling).MatchString(err.Error()) {
			named += line
		}
	}
	if named != "" || strings.Contains(err.Error(), "--") {
		return named
	}
	return all
}

// Missed is for a command that has failed. It names those of keys that it did not get because
// they stand in one other command's table, as do lines that are added to the end of a file.
func (o *Origins) Missed(cmd *cobra.Command, table string, keys ...string) (text string) {
	for _, m := range o.missed {
		if m.table == table && slices.Contains(keys, m.key) {
			text += fmt.Sprintf("%s: %s is under [%s], so %s did not use it; move it above the first table to serve every command.\n", m.place, m.key, table, cmd.Name())
		}
	}
	return text
}

// suggest offers the nearest of names, if it is near enough to be a slip.
func suggest(typed string, names []string) string {
	best, least := "", min(3, len(typed)/2)+1
	for _, name := range names {
		if d := distance(strings.ToLower(typed), strings.ToLower(name)); d < least {
			best, least = name, d
		}
	}
	if best == "" {
		return ""
	}
	return "; did you mean " + strconv.Quote(best) + "?"
}

// distance counts the insertions, deletions and changes that turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
