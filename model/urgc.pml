/*
 * The ordering rules of URGC, for Spin. docs/design/model.md explains the bounds.
 *
 * The network is the set of everything ever sent. Any member may act on any
 * message at any time, more than once or never, which covers loss, duplication,
 * delay, reordering, partitions, pauses and crashes.
 *
 * Each BREAK_ macro breaks one rule, and each REACH_ macro asserts that some
 * good thing never happens. Spin must find a counterexample to every one.
 */

#ifndef VIEWS
#define VIEWS 2
#endif
#ifndef FIRST_SUBRUNS
#define FIRST_SUBRUNS 2		/* subruns of the first view */
#endif
#ifndef LATER_SUBRUNS
#define LATER_SUBRUNS 2		/* subruns of each later view */
#endif
#ifndef RESTARTS
#define RESTARTS 0		/* without memory or directory */
#endif
#ifndef DURABLE
#define DURABLE 0		/* the set of those that may restart from a saved vote */
#endif
#ifndef AHEAD
#define AHEAD 2			/* subruns that an idle member promises ahead */
#endif

/* Identities 0 to 2 found the group. The last is a joiner, or what a founder
 * becomes by restarting. A set of members is a bit mask. */
#define MEMBERS 4
#define NEWCOMER 3
#define FOUNDERS 7

/* Subruns are numbered through all views, so one number is a (view, subrun). */
#define SUBRUNS (FIRST_SUBRUNS + (VIEWS - 1) * LATER_SUBRUNS)
#define viewOf(s) ((s) < FIRST_SUBRUNS -> 0 : 1 + ((s) - FIRST_SUBRUNS) / LATER_SUBRUNS)
#define turnOf(s) ((s) < FIRST_SUBRUNS -> (s) : ((s) - FIRST_SUBRUNS) % LATER_SUBRUNS)
#if SUBRUNS > 8 || VIEWS > 3
#error "the model holds at most 8 subruns in 3 views"
#endif

#define bit(i) (1 << (i))
#define has(set, i) (((set) >> (i)) & 1)
#define count4(set) (has(set, 0) + has(set, 1) + has(set, 2) + has(set, 3))
#define count(set) (count4(set) + count4((set) >> 4))
#define isMajority(voters, view) (2 * count4((voters) & (view)) > count4(view))

/* A decision adds at most one entry, stamped with its subrun. Stamps rise along
 * a log, so a log is the bit mask of its stamps, and its tip is the highest. */
#define upTo(log, stamp) ((log) & (bit((stamp) + 1) - 1))
#define lowest(log) ((log) & -(log))
#define isPrefix(a, b) (((a) & ~(b)) == 0 && ((a) == (b) || lowest((b) & ~(a)) > (a)))

/* What a member knows. A subrun is stored plus one, so that zero is "none". */
byte view[MEMBERS];
byte promised[MEMBERS];
byte accepted[MEMBERS];
byte held[MEMBERS];		/* the accepted log */
byte final[MEMBERS];		/* the log that it delivered */
byte running = FOUNDERS;	/* those that are in the view they installed */

/* What its directory holds, with its view and its final log. */
#if DURABLE
byte savedPromised[MEMBERS];
byte savedAccepted[MEMBERS];
byte savedLog[MEMBERS];
#endif
#ifdef REACH_FORGOTTEN_VOTE
byte forgot;			/* those that restarted with an older vote than they had cast */
#endif

/* What was sent. */
typedef Request { bool sent; byte latest; byte log };
Request requests[SUBRUNS * MEMBERS];
#define request(s, m) requests[(s) * MEMBERS + (m)]
byte decided;			/* the subruns that have a decision */
byte decision[SUBRUNS];		/* its log */
byte tip[SUBRUNS];		/* the stamp of that log's last entry */
byte voters[SUBRUNS];		/* who accepted it, until they are a majority */
byte chosen;			/* the subruns whose decision a majority accepted */
byte viewEntries;		/* the stamps of entries that change the view */
byte proposed[SUBRUNS];		/* the members of such an entry's view */
#ifdef ABSENCE
byte absenceEntry;		/* the stamp of the entry that says who is silent, as a set */
byte absentees;			/* whom it drops from the delivered view */
#define absentAt(m) ((final[m] & absenceEntry) != 0 -> absentees : 0)
#endif

/* What follows from the deliveries so far. */
byte ordered;			/* the longest log that anyone delivered */
byte members[VIEWS];
byte coordinator[SUBRUNS];
byte restarts;

/* Scratch, used within one d_step. */
hidden byte i, j, k, next, agreement, idle, oneDecisionPerSubrun, resumesAhead, unreached;
hidden int digits;

#define takesPart(m, s) (has(running, m) && view[m] == viewOf(s))

inline seat(v) {
	for (i : 0 .. SUBRUNS - 1) {
		if
		:: viewOf(i) == v ->
#ifdef TURNS
			/* The turn may skip members. TURNS has each subrun's rank as a decimal
			 * digit, behind a leading 1, and 3 for a subrun that nobody enters. */
			digits = TURNS;
			for (j : i + 2 .. SUBRUNS) { digits = digits / 10 }
			k = digits % 10;
			coordinator[i] = NEWCOMER;
#else
			k = turnOf(i) % count4(members[v]);
#endif
			for (j : 0 .. MEMBERS - 1) {
				if
				:: has(members[v], j) && count4(members[v] & (bit(j) - 1)) == k -> coordinator[i] = j
				:: else
				fi
			}
		:: else
		fi
	}
}

/* Requests that their coordinator can never use would only multiply states. */
#define isOver(s, c) (accepted[c] > (s) || view[c] > viewOf(s) || promised[c] > (s) + 1)

inline forgetRequestsTo(c) {
	for (i : 0 .. SUBRUNS - 1) {
		if
		:: coordinator[i] == c && members[viewOf(i)] != 0 && isOver(i, c) ->
			for (j : 0 .. MEMBERS - 1) {
				request(i, j).sent = false; request(i, j).latest = 0; request(i, j).log = 0
			}
		:: else
		fi
	}
	skip	/* a loop may not end a d_step */
}

inline saveAsItIs(m) {
#if DURABLE
	savedPromised[m] = promised[m]; savedAccepted[m] = accepted[m]; savedLog[m] = held[m];
#endif
	skip
}

/* addVote in clag/disk_writer.go. Nothing leaves a member before this is synced, so
 * it is part of the step. A log counts as final here as soon as any member could know
 * that. One that does not know it yet saves its vote as it is, which is a step too. */
#define reached(m) (promised[m] > accepted[m] -> promised[m] : accepted[m] + 1)

inline save(m) {
#if DURABLE
	idle = held[m] == 0;
	for (i : 0 .. SUBRUNS - 1) {
		idle = idle || has(chosen, i) && isPrefix(held[m], decision[i])
	}
#ifdef BREAK_IDLE_BEFORE_FINAL
	idle = true;
#endif
	idle = idle && has(DURABLE, m) && held[m] == savedLog[m] && savedAccepted[m] != 0;
	if
#ifdef BREAK_IDLE_WITHOUT_PROMISE
	:: idle
#else
	:: idle && reached(m) < savedPromised[m]
	:: idle && reached(m) >= savedPromised[m] && accepted[m] > savedAccepted[m] ->
		saveAsItIs(m); savedPromised[m] = reached(m) + AHEAD
#endif
	:: else -> saveAsItIs(m)
	fi;
#endif
	skip
}

inline wipe(m) {
	promised[m] = 0; accepted[m] = 0; held[m] = 0; final[m] = 0;
	saveAsItIs(m)
}

inline retire(m) {
	wipe(m);
	view[m] = VIEWS;
	running = running & ~bit(m)
}

/* Rule 5: a view is installed when its entry is final at the member. */
inline install(m) {
	view[m] = count(final[m] & viewEntries);
	if
	:: members[view[m]] == 0 ->
		for (i : 0 .. SUBRUNS - 1) {
			if
			:: has(final[m] & viewEntries, i) -> members[view[m]] = proposed[i]
			:: else
			fi
		}
		seat(view[m])
	:: else
	fi;
	if
	:: has(members[view[m]], m) ->
		promised[m] = 0; accepted[m] = 0; held[m] = final[m];
		saveAsItIs(m);
		running = running | bit(m)
	:: else -> retire(m)
	fi;
	forgetRequestsTo(m)
}

/* Delivers the log "next". This is the property: all deliveries lie on one log. */
inline deliver(m) {
	agreement = isPrefix(next, ordered) || isPrefix(ordered, next);
	assert(agreement);
#ifdef REACH_LAST_VIEW
	unreached = ((next & ~viewEntries) >> (SUBRUNS - LATER_SUBRUNS)) == 0;
	assert(unreached);
#endif
#ifdef REACH_RESTARTED
	unreached = !(m == NEWCOMER && restarts > 0 && ((next & ~viewEntries) >> FIRST_SUBRUNS) != 0);
	assert(unreached);
#endif
#ifdef REACH_REPLACED
	unreached = !(m == NEWCOMER && restarts > 0 && members[1] == running && count4(running) == 3 &&
		((next & ~viewEntries) >> FIRST_SUBRUNS) != 0);
	assert(unreached);
#endif
	ordered = ordered | next;
	final[m] = final[m] | next;
	if
	:: count(final[m] & viewEntries) > view[m] -> install(m)
	:: else
	fi;
#ifdef PROMPT_FETCH
	/* No rule reads a final log, except to install a view. So when a member
	 * fetches a final message changes nothing, and it may as well be at once. */
	for (j : 0 .. MEMBERS - 1) {
		next = lowest(ordered & viewEntries & ~final[j]);
		final[j] = (has(running, j) -> ordered & (next - 1) : final[j])
	}
#endif
	skip
}

/* Rule 1: entering a subrun reports what was accepted, and is a promise. A
 * request that comes too late is left out: its promise only forbids steps. */
#define mayEnter(m, s) (takesPart(m, s) && has(members[viewOf(s)], coordinator[s]) && !isOver(s, coordinator[s]))
#define mayRequest(m, s) (promised[m] <= (s) && mayEnter(m, s))

inline sendRequest(m, s) {
	promised[m] = s + 1;
	request(s, m).sent = true; request(s, m).latest = accepted[m]; request(s, m).log = held[m];
	save(m);
	forgetRequestsTo(m)
}

/* Rule 3. The promise is kept here. */
#ifdef BREAK_ACCEPT_OLD_DECISION
#define keepsPromise(m, s) true
#else
#define keepsPromise(m, s) (promised[m] <= (s) + 1)
#endif
#define mayAccept(m, s) (has(decided, s) && takesPart(m, s) && accepted[m] <= (s) && keepsPromise(m, s))

/* A majority is one of the voters, absent or not. */
#ifdef BREAK_MAJORITY_OF_PRESENT
#define counted(s) (members[viewOf(s)] & ~absentAt(coordinator[s]))
#else
#define counted(s) members[viewOf(s)]
#endif

#ifdef BREAK_NEW_VIEW_VOTES
#define electorate(s) (has(decision[s] & viewEntries, tip[s]) && viewOf(tip[s]) == viewOf(s) -> proposed[tip[s]] : members[viewOf(s)])
#else
#define electorate(s) counted(s)
#endif

inline acceptDecision(m, s) {
	promised[m] = (promised[m] > s -> promised[m] : s + 1);
	accepted[m] = s + 1;
	held[m] = decision[s];
#ifdef REACH_ABSENT_VOTE
	unreached = !(has(absentAt(m), m) && !has(chosen, s) && count4(voters[s]) == 1 && has(held[m] & ~ordered, s));
	assert(unreached);
#endif
#ifdef REACH_FORGOTTEN_VOTE
	unreached = !(has(forgot, m) && !has(chosen, s) && count4(voters[s]) == 1 && has(held[m], s));
	assert(unreached);
#endif
	voters[s] = voters[s] | bit(m);
	if
	:: has(chosen, s) || isMajority(voters[s], electorate(s)) -> chosen = chosen | bit(s); voters[s] = 0
	:: else
	fi;
	save(m);
	forgetRequestsTo(m)
}

/* Rule 2: the coordinator may extend q's log if it is the latest in some
 * majority of the requests, whichever those are that reached it. */
#ifdef BREAK_EXTEND_LONGEST
#define rank(s, m) count(request(s, m).log)
#else
#define rank(s, m) request(s, m).latest
#endif
#define yields(s, m, q) (request(s, m).sent && has(counted(s), m) && rank(s, m) <= rank(s, q) -> 1 : 0)
#define mayExtend(s, q) (request(s, q).sent && takesPart(coordinator[s], s) && \
	promised[coordinator[s]] <= (s) + 1 && accepted[coordinator[s]] <= (s) && \
	2 * (yields(s, 0, q) + yields(s, 1, q) + yields(s, 2, q) + yields(s, 3, q)) > count4(counted(s)))

/* Rule 5: a view change is the last entry of its view. */
#define endsView(log, s) (count((log) & viewEntries) > viewOf(s))
#ifdef BREAK_ORDER_BEHIND_VIEW
#define mayOrder(log, s) true
#else
#define mayOrder(log, s) (!endsView(log, s))
#endif

/* Picks the next view: any of the members, and perhaps the newcomer. */
inline pickView(s, picked) {
	if :: has(members[viewOf(s)], 0) -> picked = picked | bit(0) :: true fi;
	if :: has(members[viewOf(s)], 1) -> picked = picked | bit(1) :: true fi;
	if :: has(members[viewOf(s)], 2) -> picked = picked | bit(2) :: true fi;
	if :: view[NEWCOMER] < VIEWS -> picked = picked | bit(NEWCOMER) :: true fi
}

inline decide(s, log, newView) {
	oneDecisionPerSubrun = !has(decided, s);
	assert(oneDecisionPerSubrun);
	decided = decided | bit(s);
	decision[s] = log;
	proposed[s] = newView;
	viewEntries = viewEntries | (newView != 0 -> bit(s) : 0);
	for (i : 0 .. SUBRUNS - 1) {
		tip[s] = (has(log, i) -> i : tip[s])
	}
	acceptDecision(coordinator[s], s)
}

/* Rule 4: whoever learns that a majority accepted one subrun's decision marks
 * its tip final, if it holds an entry with the same stamp. */
#ifdef BREAK_DELIVER_ON_DECISION
#define isFinal(s) has(decided, s)
#else
#define isFinal(s) has(chosen, s)
#endif

#ifdef BREAK_MARK_BY_NUMBER
#define mayMark(m, s) (isFinal(s) && count(held[m]) >= count(decision[s]) && count(final[m]) < count(decision[s]))
#else
#define mayMark(m, s) (isFinal(s) && has(decision[s] & held[m] & ~final[m], tip[s]))
#endif

inline mark(m, s) {
#ifdef BREAK_MARK_BY_NUMBER
	next = 0;
	for (i : 1 .. count(decision[s])) {
		next = next | lowest(held[m] & ~next)
	}
#else
	next = upTo(held[m], tip[s]);
#endif
	deliver(m)
}

#define stepsOf(m) \
	:: d_step { mayRequest(m, s) -> sendRequest(m, s) } \
	:: d_step { mayAccept(m, s) -> acceptDecision(m, s) } \
	:: d_step { mayMark(m, s) -> mark(m, s) }

/* Everything that any member may do about subrun s. */
proctype subrun(byte s) {
	byte log, newView;
end:	do
	stepsOf(0)
	stepsOf(1)
	stepsOf(2)
	stepsOf(3)
	:: atomic {
		if
		:: mayExtend(s, 0) -> log = request(s, 0).log
		:: mayExtend(s, 1) -> log = request(s, 1).log
		:: mayExtend(s, 2) -> log = request(s, 2).log
		:: mayExtend(s, 3) -> log = request(s, 3).log
		fi;
		if
		:: true		/* an empty decision proposes the same log again */
		:: mayOrder(log, s) -> log = log | bit(s)
		:: !endsView(log, s) && viewOf(s) < VIEWS - 1 -> log = log | bit(s); pickView(s, newView)
#ifdef ABSENCE
		/* A record drops one or two founders from the delivered view. It ends no view. */
		:: mayOrder(log, s) && absenceEntry == 0 ->
			log = log | bit(s); absenceEntry = bit(s);
			if :: absentees = 1 :: absentees = 2 :: absentees = 3 :: absentees = 4 :: absentees = 5 :: absentees = 6 fi
#endif
		fi;
		d_step { decide(s, log, newView); log = 0; newView = 0 }
	}
	od
}

/* What member m does outside any subrun. */
proctype member(byte m) {
end:	do
	/* It fetches the next final entry, and keeps what it accepted. */
	:: d_step {
		has(running, m) && final[m] != ordered ->
		next = final[m] | lowest(ordered & ~final[m]);
		deliver(m)
	}
	/* The newcomer starts from the log that ends in the view that admits it. */
	:: d_step {
		m == NEWCOMER && view[m] == 0 && (has(members[VIEWS - 1], m) || has(members[VIEWS / 2], m)) ->
		next = 0;
		do
		:: has(members[count(next & viewEntries)], m) -> break
		:: else -> next = next | lowest(ordered & ~next)
		od;
		deliver(m)
	}
#if DURABLE
	:: d_step { savedPromised[m] != promised[m] || savedAccepted[m] != accepted[m] -> saveAsItIs(m) }
	/* urgc/resume.go. With its vote saved as it is, a restart is only a pause. */
	:: d_step {
		savedPromised[m] != promised[m] || savedAccepted[m] != accepted[m] ->
#ifndef BREAK_IDLE_WITHOUT_PROMISE
		/* So the requests that forgetRequestsTo has dropped stay useless. */
		resumesAhead = savedPromised[m] > reached(m);
		assert(resumesAhead);
#endif
#ifdef REACH_FORGOTTEN_VOTE
		forgot = forgot | (savedAccepted[m] < accepted[m] -> bit(m) : 0);
#endif
		promised[m] = savedPromised[m]; accepted[m] = savedAccepted[m]; held[m] = savedLog[m];
		next = promised[m] - 1;
		if
		:: next < SUBRUNS && next >= accepted[m] && mayEnter(m, next) -> sendRequest(m, next)
		:: else -> forgetRequestsTo(m)
		fi;
		skip
	}
#endif
	/* Rule 6: it loses its memory and its directory, and can return only as the newcomer. */
	:: d_step {
		restarts < RESTARTS && m != NEWCOMER && has(running, m) && view[NEWCOMER] == 0 ->
		restarts++;
#ifdef BREAK_RESTART_AS_SELF
		wipe(m); view[m] = 0
#else
		retire(m); forgetRequestsTo(m)
#endif
	}
	od
}

init {
	byte n;
	atomic {
		d_step { members[0] = FOUNDERS; seat(0); skip }
		for (n : 0 .. SUBRUNS - 1) { run subrun(n) }
		for (n : 0 .. MEMBERS - 1) { run member(n) }
	}
}
