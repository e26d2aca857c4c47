package config

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type outcome struct {
	values   map[string]string
	origins  Origins
	warnings string
	err      error
}

func runCommand() *cobra.Command {
	root, run, send := &cobra.Command{Use: "u"}, &cobra.Command{Use: "run"}, &cobra.Command{Use: "send"}
	run.Flags().String("name", "", "")
	run.Flags().String("key-file", "", "`FILE`")
	run.Flags().StringArray("peers", nil, "")
	run.Flags().Int("ttl", 1, "")
	run.Flags().Bool("json", false, "")
	send.Flags().String("subject", "", "")
	root.AddCommand(run, send)
	Register(root)
	root.SetErr(io.Discard)
	return run
}

func apply(t *testing.T, file, args string, environ ...string) outcome {
	t.Helper()
	t.Chdir(t.TempDir())
	require.NoError(t, os.Mkdir("etc", 0o700))
	require.NoError(t, os.WriteFile("etc/u.toml", []byte(file), 0o600))
	run := runCommand()
	var log strings.Builder
	run.Root().SetErr(&log)
	require.NoError(t, run.ParseFlags(strings.Fields(args)))
	o := outcome{values: map[string]string{}}
	o.origins, o.err = Apply(run, append(environ, "URGC_CONFIG=etc/u.toml"))
	run.Flags().VisitAll(func(f *pflag.Flag) { o.values[f.Name] = f.Value.String() })
	o.warnings = log.String()
	return o
}

const clean = "name = \"né\"\npeers = [\"a\", \"b\"]\nkey-file = 'k'\nsubject = \"/s\"\nttl = 2\n[run]\nttl = 3\njson = true\n"

func TestPrecedence(t *testing.T) {
	want := map[string]string{"config": "etc/u.toml", "name": "né", "peers": "[a,b]", "key-file": filepath.Join("etc", "k"), "ttl": "3", "json": "true"}
	assert.Equal(t, want, apply(t, clean, "", "URGC_NAME=").values)

	o := apply(t, clean, "--name flag --json=false", "URGC_NAME=variable", "URGC_PEERS= c, d\r", "URGC_KEY_FILE=k", "URGC_SUBJECT=/t", "URGC_TLL=9")
	require.NoError(t, o.err)
	want["name"], want["json"], want["peers"], want["key-file"] = "flag", "false", "[c,d]", "k"
	assert.Equal(t, want, o.values)
	assert.Equal(t, `u: ignoring the variable "URGC_TLL", which is no setting; did you mean "URGC_TTL"?`+"\n", o.warnings)
	assert.Equal(t, "--ttl comes from \"etc/u.toml\", line 7.\n", o.origins.Explain(errors.New("--ttl 3: too far for peers")))
	assert.Equal(t, "--peers comes from the variable URGC_PEERS.\n", o.origins.Explain(errors.New("Peers has a name twice")))
	assert.Equal(t, "--key-file comes from the variable URGC_KEY_FILE.\n", o.origins.Explain(errors.New("read key file: no such file")))
}

func TestHoweverTheFileIsSaved(t *testing.T) {
	wide := func(order binary.AppendByteOrder, text string) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			b = order.AppendUint16(b, unit)
		}
		return string(b)
	}
	want := apply(t, clean, "")
	for _, file := range []string{
		"\ufeff" + clean, clean + "```\n", strings.ReplaceAll(clean, "\n", "\r\n"), strings.ReplaceAll(clean, "\n", "\r"),
		wide(binary.LittleEndian, "\ufeff"+clean), wide(binary.BigEndian, "\ufeff"+clean),
		wide(binary.LittleEndian, clean+"# \u4e00"), wide(binary.BigEndian, clean),
		strings.NewReplacer(" ", "\u00a0", "\n", " \t\n\u200b ", "né", " né ").Replace(clean),
	} {
		assert.Equal(t, want, apply(t, file, ""), "%q", file)
	}
}

func TestMistakesGetTheLineAndTheCure(t *testing.T) {
	for file, want := range map[string]string{
		"\nkey_file = 'k'":           `line 2: "key_file" is no setting here; did you mean "key-file"?`,
		"\n\ncolour = 1":             `line 3: "colour" is no setting here; a key is the name of a flag`,
		"config = 'other'":           `line 1: "config" is no setting`,
		"[send]\nttl = 1":            `line 2: "ttl" is no setting`,
		"\n[rnu]\nttl = 1":           `line 2: the table "rnu" is no command`,
		"\nkey.file = 'k'":           `line 2: the table "key" is no command`,
		"\nttl = 'far'":              `line 2: ttl cannot be "far": give a whole number`,
		"json = 'yes'":               `line 1: json cannot be "yes": give true or false`,
		"name = ['a']":               "line 1: name takes one value",
		"```toml\nttl = 'far'\n```":  `line 2: ttl cannot be`,
		`key-file = "C:\temp\new"`:   "line 1: key-file has a backslash",
		"ttl = 1.5":                  "line 1: ttl takes text in quotes, a whole number",
		"\nname = a":                 "line 2: ",
		"name = \u201ca\u201d":       "straight quotes",
		"ttl = 1\nttl = 2":           "line 2: ",
		"\nname = 'n\xe9'":           "line 2: this is neither UTF-8 nor UTF-16",
		strings.Repeat("#", 100_000): "bytes long",
	} {
		assert.ErrorContains(t, apply(t, file, "").err, want)
	}
	assert.EqualError(t, apply(t, "", "", "URGC_TTL=x").err, `the variable URGC_TTL: ttl cannot be "x": give a whole number`)
	assert.ErrorContains(t, apply(t, "", "--config absent").err, "cannot read the file of --config")
}

func FuzzFile(f *testing.F) {
	f.Add(clean)
	f.Add("\xff\xfet\x00t\x00l\x00=\x001\x00")
	f.Add("```toml\nrun.ttl\u00a0= [1]\n[send.x]\n```")
	path := filepath.Join(f.TempDir(), "u.toml")
	f.Fuzz(func(t *testing.T, file string) {
		require.NoError(t, os.WriteFile(path, []byte(file), 0o600))
		if _, err := Apply(runCommand(), []string{"URGC_CONFIG=" + path}); err != nil {
			require.ErrorContains(t, err, "u.toml", "a mistake must name its place")
		}
	})
}
