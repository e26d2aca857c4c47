package sim

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// mutant is one broken rule. It is made by editing a copy of the source and
// building the simulator with an overlay, so no production build holds a switch.
type mutant struct {
	name, file, right, wrong string
}

var mutants = []mutant{
	{
		"deliver on the decision", "urgc/accept.go",
		"e.tally(e.vote.accepted, e.vote.tip)", "e.log.mark(e.vote.tip)",
	},
	{
		"accept a decision older than a request", "urgc/accept.go",
		" && e.seen.subrun >= e.vote.promised", "",
	},
	{
		"extend the longest log", "urgc/decide.go",
		"report.Accepted > latest.accepted",
		"report.Tip.Index > latest.tip.Index || report.Tip.Index == latest.tip.Index && report.Accepted > latest.accepted",
	},
	{
		"apply the mark by number alone", "urgc/log.go",
		"return s.find(s.marked)",
		"if e := s.find(s.accepted); e != nil {\nreturn e\n}\nreturn s.find(s.marked)",
	},
}

func TestTheCheckerCatchesEachBrokenRule(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.simulate(t, "-count", "20000", "-until", "agreement")
			require.Error(t, err, "%s", out)
			require.Regexp(t, `FAIL: seed \d+ at \S+ \S+ agreement: `, out)
		})
	}
}

func (m mutant) simulate(t *testing.T, args ...string) (string, error) {
	t.Helper()
	return m.goWith(t, "run", append([]string{"./simulate"}, args...)...)
}

// goWith runs a command of the Go tool on the broken source.
func (m mutant) goWith(t *testing.T, command string, args ...string) (string, error) {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("..", "..", "..", m.file))
	require.NoError(t, err)
	source, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, 1, strings.Count(string(source), m.right), "the rule has moved: mend this mutant")

	dir := t.TempDir()
	broken, overlay := filepath.Join(dir, "broken.go"), filepath.Join(dir, "overlay.json")
	require.NoError(t, os.WriteFile(broken, []byte(strings.Replace(string(source), m.right, m.wrong, 1)), 0o600))
	replace, err := json.Marshal(map[string]map[string]string{"Replace": {path: broken}})
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(overlay, replace, 0o600))

	out, err := exec.CommandContext(t.Context(), "go", append([]string{command, "-overlay", overlay}, args...)...).CombinedOutput()
	return string(out), err
}
