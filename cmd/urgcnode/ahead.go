package main

import (
	"context"
	"log/slog"
	"time"

	"github.com/urgc/urgc/uic"
)

// aheadPoll is how often a member with --from looks whether it has caught up.
const aheadPoll = 250 * time.Millisecond

// warnIfAhead names a wait that would otherwise look like a quiet group.
func warnIfAhead(log *slog.Logger, from, next uic.Order) {
	if from > next {
		log.Warn("waiting for the group to reach --from, and printing nothing until then: if the group was founded anew or restored, "+
			"its order numbers are not the old ones, so give a lower --from", "from", from, "reached", next-1)
	}
}

// checkWatchedFrom learns the present from a subscription that ends as soon as it has its
// place, which members of every release can answer.
func checkWatchedFrom(ctx context.Context, client *uic.Client, from uic.Order, log *slog.Logger) {
	probe, err := client.Subscribe(ctx, uic.SubscribeOptions{Pattern: "/**", Until: 1})
	if err != nil {
		return // the watcher's own subscription meets the same, and reports it
	}
	defer probe.Close()
	warnIfAhead(log, from, probe.From())
}

// checkMemberFrom waits until the member has replayed its log and sees its group at work.
func checkMemberFrom(member *uic.Member, from uic.Order, log *slog.Logger) {
	for {
		select {
		case <-member.Done():
			return
		case <-time.After(aheadPoll):
		}
		if s := member.Status(); s.Majority && !s.Disk.Resuming {
			warnIfAhead(log, from, s.Order+1)
			return
		}
	}
}
