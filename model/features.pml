/*
 * Switching one feature on, as in clag/negotiator.go, for Spin. docs/design/model.md explains the bounds.
 *
 * urgc.pml shows that all members follow one log, so here an entry becomes final in one
 * step. Any member may act on any announcement ever made, and on a view that has ended.
 */

/* Identities 0 to 2 found the group, and the last is a joiner. A set is a bit mask. */
#define MEMBERS 4
#define JOINER 3
#define VIEWS 3

#define bit(i) (1 << (i))
#define has(set, i) (((set) >> (i)) & 1)
#define covers(set, subset) (((subset) & ~(set)) == 0)

byte upgraded;			/* those that run the release with the feature */
byte pledged;			/* saved before anyone hears of it */
byte view[MEMBERS];		/* the latest that each has installed */

/* What was sent. */
byte saidHas, saidCommon;
byte switches;			/* the views that a submitted switch names */
byte proposals;			/* whom an entry behind the final log would add or remove */

/* The final log. */
byte latest;
byte members[VIEWS] = 7;
bool on;

hidden byte everyVoterHasIt, unreached;

#define voters members[latest]
#define peers(m) members[view[m]]
#define runsNew(m) (has(upgraded, m) && has(peers(m), m))
#define coordinates(m) (has(voters, m) && view[m] == latest && latest < VIEWS - 1)

#ifdef BREAK_SWITCH_IN_ANY_VIEW
#define applies(v) true
#else
#define applies(v) ((v) == latest)
#endif
#ifdef BREAK_ROLL_BACK_PLEDGED
#define mayRollBack(m) true
#else
#define mayRollBack(m) (!has(pledged, m))
#endif
#ifdef BREAK_ADMIT_UNPLEDGED
#define mayAdmit(m) true
#else
#define mayAdmit(m) (!has(pledged, m) || has(pledged, JOINER))
#endif

/* An entry names its parent, so those that were proposed for the same place are void. */
inline finalSwitch(v) {
#ifdef REACH_VOID_SWITCH
	unreached = !(v < latest && has(voters & ~upgraded, JOINER));
	assert(unreached);
#endif
	on = on || applies(v);
	proposals = 0
}

inline finalChange(m) {
	members[latest + 1] = voters ^ bit(m);
	latest++;
	view[m] = latest;
	proposals = 0
}

active [MEMBERS] proctype member() {
end:	do
	:: d_step { !has(upgraded, _pid) -> upgraded = upgraded | bit(_pid); saidHas = saidHas | bit(_pid) }
	:: d_step { has(upgraded, _pid) && mayRollBack(_pid) -> upgraded = upgraded & ~bit(_pid) }
	/* The three steps. */
	:: d_step { runsNew(_pid) && covers(saidHas, peers(_pid)) -> saidCommon = saidCommon | bit(_pid) }
	:: d_step { runsNew(_pid) && covers(saidCommon | pledged, peers(_pid)) -> pledged = pledged | bit(_pid) }
	:: d_step { runsNew(_pid) && covers(pledged, peers(_pid)) -> switches = switches | bit(view[_pid]) }
	/* A joiner pledges what it hears that a member has pledged. */
	:: d_step { has(upgraded & ~voters, _pid) && pledged != 0 -> pledged = pledged | bit(_pid) }
	/* It proposes to admit the joiner, or to remove the next member. */
	:: d_step { coordinates(_pid) && !has(voters, JOINER) && mayAdmit(_pid) -> proposals = proposals | bit(JOINER) }
	:: d_step { coordinates(_pid) && has(voters, (_pid + 1) % MEMBERS) -> proposals = proposals | bit((_pid + 1) % MEMBERS) }
	:: d_step { has(proposals, _pid) -> finalChange(_pid) }
	:: d_step { has(peers(_pid), _pid) && view[_pid] < latest -> view[_pid]++ }
	od
}

active proctype log() {
end:	do
	:: d_step { has(switches, 0) -> finalSwitch(0) }
	:: d_step { has(switches, 1) -> finalSwitch(1) }
	:: d_step { has(switches, 2) -> finalSwitch(2) }
	/* This is the property. */
	:: d_step {
		on ->
		everyVoterHasIt = covers(upgraded & pledged, voters);
		assert(everyVoterHasIt);
#ifdef REACH_ON_WITH_JOINER
		unreached = !has(voters, JOINER) || has(switches, 0);
		assert(unreached);
#endif
	}
	od
}
