/*
 * Rule 8, for Spin: three durable members of one view, whose decisions leave before
 * they are saved, and who may lose power at any time. The network and the logs are as
 * in urgc.pml, but here to accept and to save are two steps.
 */

#define MEMBERS 3
#define SUBRUNS 3		/* numbered from 1 */

#define bit(i) (1 << (i))
#define has(set, i) (((set) >> (i)) & 1)
#define lowest(log) ((log) & -(log))
#define isPrefix(a, b) (((a) & ~(b)) == 0 && ((a) == (b) || lowest((b) & ~(a)) > (a)))
#define coordinator(s) ((s) % MEMBERS)

/* In memory. A log is that of the accepted subrun's decision. */
byte promised[MEMBERS];
byte accepted[MEMBERS];
/* On disk. A restart begins at the lease, which is the saved promise. */
byte lease[MEMBERS];
byte saved[MEMBERS];

/* What was sent. A request is the subrun that its sender had accepted, plus one. */
byte requests[(SUBRUNS + 1) * MEMBERS];
#define request(s, m) requests[(s) * MEMBERS + (m)]
byte decided;
byte decision[SUBRUNS + 1];
byte voters[SUBRUNS + 1];
byte ordered;			/* the longest final log */
#ifdef REACH_LOST_DECISION
byte lost;			/* the subruns whose coordinator has forgotten them */
#endif

hidden byte i, agreement, oneDecisionPerSubrun, unreached;

inline count(m, s) {
	voters[s] = voters[s] | bit(m);
	if
	:: has(voters[s], 0) + has(voters[s], 1) + has(voters[s], 2) >= 2 ->
		agreement = isPrefix(decision[s], ordered) || isPrefix(ordered, decision[s]);
		assert(agreement);
#ifdef REACH_LOST_DECISION
		unreached = !has(lost & decision[s], s);
		assert(unreached);
#endif
		ordered = ordered | decision[s];
		voters[s] = 7
	:: else
	fi
}

/* A later lease may be shorter than the last. */
inline save(m, until) {
	saved[m] = accepted[m];
	lease[m] = until;
	if
	:: accepted[m] != 0 -> count(m, accepted[m])
	:: else
	fi
}

#ifdef BREAK_PROMISE_WITHOUT_LEASE
#define mayPromise(m, s) true
#else
#define mayPromise(m, s) (lease[m] >= (s))
#endif
#ifdef BREAK_DECIDE_WITHOUT_LEASE
#define mayDecide(m, s) (lease[m] >= (s))
#else
#define mayDecide(m, s) (lease[m] > (s))
#endif

/* A request waits until its vote is saved, unless that is for a log which is final. */
#define maySpeak(m) (saved[m] == accepted[m] || (decision[accepted[m]] & ~ordered) == 0)

#define stepsOf(m) \
	:: d_step { promised[m] <= s && mayPromise(m, s) && maySpeak(m) && !has(decided, s) -> \
		promised[m] = s; request(s, m) = accepted[m] + 1 } \
	:: d_step { has(decided, s) && promised[m] <= s -> accept(m) } \
	:: d_step { promised[m] <= s + 1 -> save(m, s + 1) }

inline accept(m) {
	promised[m] = s + 1; accepted[m] = s;
#ifdef BREAK_COUNT_UNSAVED_VOTE
	count(m, s)
#endif
}

#define yields(m, q) (request(s, m) != 0 && request(s, m) <= request(s, q) -> 1 : 0)
#define mayExtend(q) (request(s, q) != 0 && yields(0, q) + yields(1, q) + yields(2, q) >= 2 && \
	promised[coordinator(s)] <= s && mayDecide(coordinator(s), s))

inline decide(q, entry) {
	decided = decided | bit(s);
	decision[s] = decision[request(s, q) - 1] | entry;
	request(s, 0) = 0; request(s, 1) = 0; request(s, 2) = 0;	/* they would only multiply states */
	accept(coordinator(s));
#ifdef BREAK_DECISION_IS_VOTE
	count(coordinator(s), s)
#endif
}

#define decisionsOn(q) \
	:: d_step { mayExtend(q) -> decide(q, 0) } \
	:: d_step { mayExtend(q) -> decide(q, bit(s)) }

proctype subrun(byte s) {
end:	do
	stepsOf(0)
	stepsOf(1)
	stepsOf(2)
	decisionsOn(0)
	decisionsOn(1)
	decisionsOn(2)
	od
}

proctype powerCut(byte m) {
end:	do
	:: d_step {
#ifdef REACH_LOST_DECISION
		lost = lost | (accepted[m] != saved[m] && coordinator(accepted[m]) == m -> bit(accepted[m]) : 0);
#endif
		promised[m] = lease[m]; accepted[m] = saved[m];
		for (i : promised[m] .. SUBRUNS) {
			oneDecisionPerSubrun = !(coordinator(i) == m && has(decided, i));
			assert(oneDecisionPerSubrun)
		}
		skip
	}
	od
}

init {
	byte n;
	atomic {
		for (n : 0 .. MEMBERS - 1) { promised[n] = 1; lease[n] = 1; run powerCut(n) }
		for (n : 1 .. SUBRUNS) { run subrun(n) }
	}
}
