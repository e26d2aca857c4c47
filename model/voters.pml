/*
 * Who stays a voter in a durable group, for Spin. docs/design/model.md explains the bounds.
 *
 * urgc.pml shows that all members follow one log, so here a step is a final entry.
 * The coordinator's choice follows groupview/change.go, whatever it believes about
 * who is up, and the delivered view follows clag/registry.go.
 */

/* Identities 0 to 2 found the group, and 3 is a joiner. The last has the name of 0
 * and an empty directory. A set of members is a bit mask. */
#define MEMBERS 5
#define JOINER 3
#define NAMESAKE 4
#define MIN_VOTERS 3

#define bit(i) (1 << (i))
#define has(set, i) (((set) >> (i)) & 1)
#define count(set) (has(set, 0) + has(set, 1) + has(set, 2) + has(set, 3) + has(set, 4))

byte voters = 7;
byte absent;			/* voters that are not in the delivered view */
byte outside = 24;		/* those that may yet be admitted */
byte leaver, zombie, removed;	/* at most one member in all asks to go, or is told to */
bool excused;			/* a change has had such a reason to go below the floor */

/* Scratch, used within one d_step. */
hidden byte pass, r, kept, candidates, limit, stay, trial, picked, going, coming, protected, replaced;
hidden byte keepsFloor, oneVotePerName, someoneIsPresent, unreached;

#ifdef BREAK_SHRINK_BELOW_FLOOR
#define keeps(floor) true
#else
#define keeps(floor) (stay >= (floor) || !has(kept, r))
#endif

/* Watch.removal, which leaves its result in "picked". */
inline removal(floorKept, floorVoters) {
	limit = (count(voters) == 2 -> 1 : (count(voters) - 1) / 2);
	kept = mute & (floorKept) & ~(zombie | leaver);
	picked = 0;
	for (pass : 0 .. 3) {
		candidates = voters & (pass == 0 -> mute & ~kept : (pass == 1 -> zombie : (pass == 2 -> leaver : kept)));
		for (r : 0 .. MEMBERS - 1) {
			if
			:: has(candidates, r) ->
				trial = picked | bit(r);
				stay = count(voters & ~trial);
				picked = (count(trial) <= limit && count(up & ~trial) > stay / 2 && keeps(floorVoters) -> trial : picked)
			:: else
			fi
		}
	}
	skip	/* a loop may not end a block */
}

/* Watch.Change, which leaves its result in "going" and "coming". */
inline change() {
	protected = voters & ~removed;
	coming = 0;
	removal(protected, MIN_VOTERS);
	if
	:: picked == 0 && (leaver & up) != 0 -> removal(0, 0)
	:: else
	fi;
	going = picked;
	if
	:: joiner != 0 ->
		replaced = (joiner == bit(NAMESAKE) -> protected & bit(0) : 0);
		removal(protected & ~replaced, (replaced == 0 -> MIN_VOTERS - 1 : MIN_VOTERS));
		stay = count(voters & ~picked);
		if
		:: (joiner != bit(NAMESAKE) || !has(voters & ~(picked & replaced), 0)) &&
		   (stay == 1 || count(up & ~picked) > (stay + 1) / 2) -> going = picked; coming = joiner
		:: else
		fi;
#ifdef BREAK_REPLACE_IN_TWO_CHANGES
		coming = ((going & replaced) != 0 -> 0 : coming);
#endif
	:: else
	fi
}

/* registry.change, and the properties. */
inline install() {
#ifdef REACH_REPLACED
	unreached = !(voters == 7 && has(absent, 0) && going == bit(0) && coming == bit(NAMESAKE));
	assert(unreached);
#endif
#ifdef REACH_SHRUNK
	unreached = !(count(voters) == 4 && going != 0 && coming == 0 && (leaver | zombie | removed) == 0);
	assert(unreached);
#endif
	excused = excused || going != 0 && ((going & (leaver | zombie | removed)) != 0 || (leaver & up) != 0);
	voters = voters & ~going | coming;
	outside = outside & ~coming;
	absent = (voters == (absent & voters) && (coming != 0 || (going & ~absent) != 0) -> 0 : absent & voters);

	keepsFloor = count(voters) >= MIN_VOTERS || excused;
	assert(keepsFloor);
	oneVotePerName = !(has(voters, 0) && has(voters, NAMESAKE));
	assert(oneVotePerName);
	someoneIsPresent = (voters & ~absent) != 0;
	assert(someoneIsPresent)
}

inline pickVoter() {
	if
	:: has(voters, 0) -> one = bit(0)
	:: has(voters, 1) -> one = bit(1)
	:: has(voters, 2) -> one = bit(2)
	:: has(voters, JOINER) -> one = bit(JOINER)
	:: has(voters, NAMESAKE) -> one = bit(NAMESAKE)
	fi
}

inline judge(m) {
	if
	:: has(voters, m) -> up = up | bit(m)
	:: has(voters, m) -> mute = mute | bit(m)
	:: true
	fi
}

active proctype group() {
	byte up, mute, joiner, one;
end:	do
	/* A coordinator changes the voters. */
	:: atomic {
		judge(0); judge(1); judge(2); judge(JOINER); judge(NAMESAKE);
		if
		:: joiner = outside & bit(JOINER)
		:: joiner = outside & bit(NAMESAKE)
		:: true
		fi;
		d_step { change(); install(); up = 0; mute = 0; joiner = 0 }
	}
	/* A voter that is present says that another is silent. */
	:: atomic {
		pickVoter();
		absent = absent | ((voters & ~absent & ~one) != 0 -> one : 0);
		one = 0
	}
	/* It is back. */
	:: atomic { pickVoter(); absent = absent & ~one; one = 0 }
	/* It asks to go, or an operator removes it. */
	:: atomic {
		(leaver | zombie | removed) == 0 ->
		pickVoter();
		if :: leaver = one :: zombie = one :: removed = one fi;
		one = 0
	}
	od
}
