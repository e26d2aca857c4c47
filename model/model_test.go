//go:build !race

// Package model_test checks the Promela models of the protocol with Spin. The search runs
// in a C program, so the race detector would only repeat it.
package model_test

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab/labtest"
)

// The bounds, as the model's macros. docs/design/model.md lists their state counts.
const (
	oneView        = "VIEWS=1 FIRST_SUBRUNS=5 PROMPT_FETCH"
	oneViewRestart = "VIEWS=1 FIRST_SUBRUNS=3 RESTARTS=1"
	viewChange     = "VIEWS=2 FIRST_SUBRUNS=2 LATER_SUBRUNS=2"
	restart        = "VIEWS=2 FIRST_SUBRUNS=2 LATER_SUBRUNS=2 RESTARTS=1 PROMPT_FETCH"
	longFirstView  = "VIEWS=2 FIRST_SUBRUNS=3 LATER_SUBRUNS=1 PROMPT_FETCH"
	longSecondView = "VIEWS=2 FIRST_SUBRUNS=1 LATER_SUBRUNS=3 PROMPT_FETCH"
	threeViews     = "VIEWS=3 FIRST_SUBRUNS=2 LATER_SUBRUNS=1 PROMPT_FETCH"

	absence  = "VIEWS=1 FIRST_SUBRUNS=3 DURABLE=7 ABSENCE PROMPT_FETCH"
	lostDisk = "VIEWS=2 FIRST_SUBRUNS=2 LATER_SUBRUNS=1 DURABLE=7 RESTARTS=1 PROMPT_FETCH"
	// Member 0 has the turns to accept one log three times with a rival in between,
	// and the last subrun is the one at which it resumes.
	idleVote = "VIEWS=1 FIRST_SUBRUNS=6 TURNS=1001031 DURABLE=1 AHEAD=3 PROMPT_FETCH"
)

func TestTheRulesKeepAgreement(t *testing.T) {
	for _, bounds := range []string{oneView, oneViewRestart, viewChange, restart, longFirstView, longSecondView, threeViews, absence, lostDisk, idleVote} {
		t.Run(bounds, func(t *testing.T) {
			report := search{macros: bounds, optimise: true}.run(t)
			require.NoError(t, verdict(report), report)
			t.Log(statesStored.FindString(report))
		})
	}
}

// Each variant runs within bounds that the unbroken rules pass.
func TestEachBrokenRuleLosesAgreement(t *testing.T) {
	for _, variant := range []struct{ macro, bounds string }{
		{"BREAK_ACCEPT_OLD_DECISION", oneView},
		{"BREAK_EXTEND_LONGEST", oneView},
		{"BREAK_DELIVER_ON_DECISION", oneView},
		{"BREAK_MARK_BY_NUMBER", oneView},
		{"BREAK_ORDER_BEHIND_VIEW", restart},
		{"BREAK_NEW_VIEW_VOTES", restart},
		{"BREAK_RESTART_AS_SELF", oneViewRestart},
		{"BREAK_RESTART_AS_SELF", lostDisk},
		{"BREAK_MAJORITY_OF_PRESENT", absence},
		{"BREAK_IDLE_WITHOUT_PROMISE", idleVote},
		{"BREAK_IDLE_BEFORE_FINAL", idleVote},
	} {
		t.Run(variant.macro, func(t *testing.T) {
			report := search{macros: variant.bounds + " " + variant.macro}.run(t)
			require.EqualError(t, verdict(report), "assertion violated agreement", report)
		})
	}
}

// A model that never got as far as a new view would keep agreement too.
func TestTheModelDeliversInLaterViews(t *testing.T) {
	for _, macros := range []string{
		viewChange + " REACH_LAST_VIEW",
		threeViews + " REACH_LAST_VIEW",
		restart + " REACH_RESTARTED",
	} {
		t.Run(macros, func(t *testing.T) {
			report := search{macros: macros}.run(t)
			require.EqualError(t, verdict(report), "assertion violated unreached", report)
		})
	}
}

func TestTheModelCountsTheVotesOfThoseWhoReturn(t *testing.T) {
	for _, macros := range []string{
		absence + " REACH_ABSENT_VOTE",
		lostDisk + " REACH_REPLACED",
		idleVote + " REACH_FORGOTTEN_VOTE",
	} {
		t.Run(macros, func(t *testing.T) {
			report := search{macros: macros}.run(t)
			require.EqualError(t, verdict(report), "assertion violated unreached", report)
		})
	}
}

func TestVotersKeepTheirFloor(t *testing.T) {
	checkModel(t, "voters.pml", []violation{
		{"BREAK_SHRINK_BELOW_FLOOR", "keepsFloor"},
		{"BREAK_REPLACE_IN_TWO_CHANGES", "keepsFloor"},
		{"REACH_REPLACED", "unreached"},
		{"REACH_SHRUNK", "unreached"},
	})
}

func TestEveryVoterHasAFeatureThatIsOn(t *testing.T) {
	checkModel(t, "features.pml", []violation{
		{"BREAK_SWITCH_IN_ANY_VIEW", "everyVoterHasIt"},
		{"BREAK_ROLL_BACK_PLEDGED", "everyVoterHasIt"},
		{"BREAK_ADMIT_UNPLEDGED", "everyVoterHasIt"},
		{"REACH_VOID_SWITCH", "unreached"},
		{"REACH_ON_WITH_JOINER", "unreached"},
	})
}

func TestDecisionsMayLeaveBeforeTheyAreSaved(t *testing.T) {
	checkModel(t, "pipeline.pml", []violation{
		{"BREAK_DECISION_IS_VOTE", "agreement"},
		{"BREAK_COUNT_UNSAVED_VOTE", "agreement"},
		{"BREAK_PROMISE_WITHOUT_LEASE", "agreement"},
		{"BREAK_DECIDE_WITHOUT_LEASE", "oneDecisionPerSubrun"},
		{"REACH_LOST_DECISION", "unreached"},
	})
}

// violation is a macro, and the assertion that must fail with it.
type violation struct{ macro, assertion string }

// checkModel requires a model to pass as it is, and to fail with each macro.
func checkModel(t *testing.T, file string, violations []violation) {
	t.Helper()
	t.Run("unbroken", func(t *testing.T) {
		report := search{file: file, optimise: true}.run(t)
		require.NoError(t, verdict(report), report)
		t.Log(statesStored.FindString(report))
	})
	for _, v := range violations {
		t.Run(v.macro, func(t *testing.T) {
			report := search{file: file, macros: v.macro}.run(t)
			require.EqualError(t, verdict(report), "assertion violated "+v.assertion, report)
		})
	}
}

// Spin reports "errors: 0" and exits with 0 after a search that it gave up.
func TestASearchCutShortDoesNotPass(t *testing.T) {
	for name, limited := range map[string]search{
		"depth":  {macros: oneViewRestart, depth: 30},
		"memory": {macros: oneView, megabytes: 36},
	} {
		t.Run(name, func(t *testing.T) {
			report := limited.run(t)
			require.ErrorIs(t, verdict(report), errCutShort, report)
		})
	}
}

var (
	errCutShort  = errors.New("the search was cut short")
	statesStored = regexp.MustCompile(`\d+ states, stored`)
)

// verdict returns nil only if the verifier saw every state and found no error.
func verdict(report string) error {
	if failure := regexp.MustCompile(`assertion violated \w+`).FindString(report); failure != "" {
		return errors.New(failure)
	}
	if sign := regexp.MustCompile(`depth too small|Search not completed|out of memory|MEMLIM bound`).FindString(report); sign != "" {
		return fmt.Errorf("%w: %s", errCutShort, sign)
	}
	if !strings.Contains(report, "Full statespace search") || !strings.Contains(report, "errors: 0\n") {
		return errors.New("the verifier reports no clean, full search")
	}
	return nil
}

// search is one run of the verifier that Spin generates.
type search struct {
	file      string // empty means urgc.pml
	macros    string
	optimise  bool // worth the compiler's time only if every state is visited
	depth     int  // zero means ample
	megabytes int  // zero means ample
}

// run builds the verifier in a temporary folder and returns what it prints.
func (s search) run(t *testing.T) string {
	t.Helper()
	for _, tool := range []string{"spin", "cc"} {
		if _, err := exec.LookPath(tool); err != nil {
			labtest.Skip(t, tool+" is not installed; on Debian: apt-get install spin gcc")
		}
	}
	dir, file := t.TempDir(), cmp.Or(s.file, "urgc.pml")
	source, err := os.ReadFile(file)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(dir, file), source, 0o600))
	execute := func(name string, args ...string) string {
		cmd := exec.CommandContext(t.Context(), name, args...)
		cmd.Dir = dir
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s\n%s", cmd, output)
		return string(output)
	}

	var defines []string
	for macro := range strings.FieldsSeq(s.macros) {
		defines = append(defines, "-D"+macro)
	}
	require.Empty(t, execute("spin", append(defines, "-a", file)...), "Spin has complaints about the model")
	level := "-O0"
	if s.optimise {
		level = "-O1"
	}
	execute("cc", level, "-w", "-DSAFETY", "-DNOREDUCE", "-DNOFAIR", fmt.Sprint("-DMEMLIM=", cmp.Or(s.megabytes, 2048)), "-o", "pan", "pan.c")
	return execute(filepath.Join(dir, "pan"), "-n", "-w22", fmt.Sprint("-m", cmp.Or(s.depth, 1000)))
}
