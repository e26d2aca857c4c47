// Package uic is uniform, totally ordered group communication: every member of
// a group delivers the same messages in the same order, through loss, crashes
// and partitions.
//
// It is the User Interaction Control sublayer of Aiello, Pagani and Rossi's URGC
// protocol, and keeps their three primitives:
//
//	uurgc.data.Rq    Member.Request, or Member.Submit to pipeline
//	uurgc.data.Ind   Member.Indications
//	uurgc.data.Conf  Confirm
//
// A process is one of three things:
//
//   - A [Member], from [Open], sends messages and reads every event.
//   - A [Replica], from [Start] or [Serve], is a member that applies them to a [Service].
//   - A [Client], from [Dial], is outside the group. It sends requests and reads.
//
// Members and clients alike can Subscribe to messages by subject, take a [Lock], Propose a
// [Decision], and Publish to or Work on a queue of jobs. Those need no code on the others.
//
// What Open or Dial gives has Close, Done and Err. What Start gives has Stop, Done and Wait,
// here and in the packages primary and object. A context bounds only the call that is given it.
//
// Every member must keep reading its indications, its own messages included. One
// that stops holds the whole group back, because nothing is ever dropped to make
// room; see Config.MaxStall.
//
// All methods are safe for concurrent use. None keeps a buffer that it is given.
package uic
