package web

import "github.com/urgc/urgc/uic"

const (
	noMajority = "this member cannot reach a majority"
	// ifGoneForGood gives no command, since forcing a member without the steps before it loses events.
	ifGoneForGood = `if they are gone for good, keep every directory and follow "Recover a lost majority" in the manual (tasks/majority.md)`
)

func (h *health) waitReason(in *uic.Status) string {
	if h.cfg.WaitAdvice == "" {
		return in.WaitReason
	}
	return in.WaitReason + "; " + h.cfg.WaitAdvice
}

// absenceAdvice never asks for an empty directory in place of one that still works. One who
// has a vote has been in this group, and so has such a directory.
func (h *health) absenceAdvice(in *uic.Status) string {
	const absent, retire = "expected, and not in the view: ", "or retire them with 'urgcnode members remove'"
	if h.cfg.Member.DataDir == "" || len(in.Missing) == len(in.AbsentVoters) {
		return absent + "start them, " + retire
	}
	return absent + "start them, " + retire +
		"; one that last ran before a forced recovery or a restore needs a new, empty --data-dir, and its old directory should be kept"
}
