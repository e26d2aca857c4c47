package web

import (
	"context"
	"net/http"
	"slices"

	"github.com/urgc/urgc/uic"
)

// Members is the body of /v1/members.
type Members struct {
	Members []Member `json:"members"`
}

// memberAPI serves /v1/members.
type memberAPI struct {
	member  *uic.Member
	health  *health
	refuser *refuser
}

// list gives the view, and then those who are missing from it.
func (a *memberAPI) list(w http.ResponseWriter, _ *http.Request) {
	in := a.member.Status()
	if len(in.Members) == 0 {
		a.refuser.refuse(w, unavailable, "this member is not in a view: ask another")
		return
	}
	list := a.health.judge(in).Members
	for _, name := range in.Missing {
		list = append(list, Member{Name: name, State: StateAbsent, Voter: slices.Contains(in.AbsentVoters, name), Features: []string{}})
	}
	answer(w, http.StatusOK, Members{list})
}

// Removed is the answer to DELETE /v1/members/NAME.
type Removed struct {
	Name string `json:"removed"`
}

func (a *memberAPI) remove(w http.ResponseWriter, r *http.Request) {
	if why := a.health.unready(a.member.Status()); why == noMajority {
		a.refuser.refuse(w, unavailable, "not removed, since %s, and a removal needs one: if no other member has one either, "+
			"start or reconnect those that 'urgcnode status' names; %s", why, ifGoneForGood)
		return
	} else if why != "" {
		a.refuser.refuse(w, unavailable, "not removed, since %s: try another member", why)
		return
	}
	ctx, cancel := context.WithTimeoutCause(r.Context(), groupWait, errGroupSlow)
	defer cancel()
	name := r.PathValue("name")
	if err := a.member.RemoveMember(ctx, name); err != nil {
		a.refuser.fail(w, err, "it is safe to remove it again")
		return
	}
	answer(w, http.StatusOK, Removed{name})
}
