package main

import (
	"bufio"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/uic"
)

// maxUnprinted bounds the lines that are accepted and not yet reported.
const maxUnprinted = 512

func sendCommand() *cobra.Command {
	var (
		s             sender
		replies, acks string
	)
	cmd := &cobra.Command{
		Use:   "send (--key-file FILE | --insecure)",
		Short: "Send lines to a group from outside it",
		Long: `Send each line of standard input to the group as a request, without joining it.
Every member delivers each line once, and in input order, whichever members crash.

A service's replies are printed, one line each. With --json there is a line for
every request, with its order number.

A line that fits a full work queue is refused. With --acks, a line is confirmed only
once workers have acknowledged it, and is refused if no queue takes its subject.

Exit status: 0 once all lines are confirmed, 1 failure (standard error says which
lines were confirmed), 2 bad usage or settings.`,
		Example: `  echo hello | urgcnode send --key-file group.key
  echo 12.5 | urgcnode send --key-file group.key --subject /stocks/auto/ford --json

  # Where multicast does not reach, through a member that has --listen :7778:
  urgcnode send --key-file group.key --seed node1:7778 < requests.txt`,
		Annotations: reloads,
		Args:        noArguments,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if s.k, err = strconv.Atoi(replies); replies == "all" {
				s.k = uic.AllReplies
			} else if err != nil || s.k < 1 {
				return usagef("--replies %q: give a number of members from 1 up, or all", replies)
			}
			if err := subject.Check(s.subject); err != nil && cmd.Flags().Changed("subject") {
				return usageError{err}
			}
			if err := s.setAcks(acks); err != nil {
				return err
			}
			s.log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			if s.client, err = s.dial(ctx, cmd); err != nil {
				return err
			}
			return errors.Join(s.send(ctx, cmd.InOrStdin(), cmd.OutOrStdout()), s.client.Close())
		},
	}
	f := cmd.Flags()
	f.StringVar(&s.subject, "subject", "", "the `SUBJECT` of every line, as in /stocks/auto/ford")
	f.BoolVar(&s.json, "json", false, `print {"order":7} for each line, in input order`)
	f.StringVar(&replies, "replies", "1", "wait for `K` members to answer, or for all; above 1, lines go one at a time")
	f.StringVar(&acks, "acks", "none", "confirm a line once `WHICH` of its work queues have acknowledged it: none, some or all")
	f.StringVar(&s.shared.name, "name", "client", "the sender's `NAME`, as members show it")
	s.register(f)
	return cmd
}

// sender pipelines lines to the group, and stops at the first that fails, so that
// what was delivered is the start of the input, but for what a full queue has refused.
type sender struct {
	clientSettings
	client  *uic.Client
	subject string
	k       int
	acks    uic.Acks
	log     *slog.Logger
	json    bool
}

// request is a line that is under way, or has its confirms already.
type request struct {
	call     *uic.Call
	confirms []uic.Confirm
}

func (s *sender) send(ctx context.Context, in io.Reader, out io.Writer) error {
	outer := ctx
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	requests := make(chan request, maxUnprinted)
	var (
		accepted lineNumber
		feedErr  error
	)
	go func() {
		defer close(requests)
		accepted, feedErr = s.feed(ctx, in, requests)
	}()

	var confirmed, seen lineNumber
	var refused refusals
	var failure error
	w := bufio.NewWriterSize(out, writeSize)
	for r := range requests {
		if seen++; failure != nil {
			refused.note(outer, seen, r.call)
			continue
		}
		if r.call != nil {
			r.confirms, failure = s.await(ctx, r.call, w)
		}
		if failure == nil {
			confirmed++
			failure = s.print(w, r.confirms, len(requests) == 0)
		}
		if failure != nil {
			cancel(failure)
			refused.note(outer, seen, r.call)
		}
	}
	if failure == nil {
		failure = feedErr
	}
	if err := w.Flush(); failure == nil {
		failure = err
	}
	if failure != nil {
		return fmt.Errorf("%w\n%s", failure, refused.account(confirmed, accepted, failure))
	}
	return nil
}

// account says what became of each line. The failure is that of the first line after those confirmed.
func account(confirmed, accepted lineNumber, failure error) string {
	text, delivered := fmt.Sprintf("lines confirmed: %d", confirmed), confirmed
	if errors.Is(failure, uic.ErrNoReply) {
		delivered++
		text += fmt.Sprintf("; line %d was delivered, with too few replies", delivered)
	}
	if accepted > delivered {
		text += fmt.Sprintf("; lines %d to %d may have been delivered, in order and with no hole", delivered+1, accepted)
	}
	return text + fmt.Sprintf("; from line %d on nothing was sent", accepted+1)
}

// feed returns the last line that the group may have.
func (s *sender) feed(ctx context.Context, in io.Reader, requests chan<- request) (accepted lineNumber, failure error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	submit := func(l line) {
		if failure != nil {
			return
		}
		var r request
		if r, failure = s.submit(ctx, l); !errors.Is(failure, uic.ErrNotSent) {
			accepted = l.number
		}
		if failure != nil {
			failure = fmt.Errorf("line %d: %w", l.number, failure)
			cancel()
			return
		}
		requests <- r
	}
	lines := splitter{limit: uic.MaxMessage}
	switch err := readChunks(in, ctx.Done(), func(chunk []byte) { lines.split(chunk, submit) }); {
	case failure != nil:
	case errors.Is(err, io.EOF):
		lines.flush(submit)
	case errors.Is(err, errStopped):
		failure = context.Cause(ctx)
	default:
		failure = fmt.Errorf("cannot read standard input: %w", err)
	}
	return accepted, failure
}

func (s *sender) submit(ctx context.Context, l line) (r request, err error) {
	msg := uic.Message{Subject: s.subject, Data: l.data}
	switch {
	case l.size > uic.MaxMessage:
		err = fmt.Errorf("%w: it has %d bytes, so split it into lines of at most %d", uic.ErrNotSent, l.size, uic.MaxMessage)
	case s.k == 1:
		r.call, err = s.client.Publish(ctx, msg, s.acks)
	default:
		ctx, cancel := s.patience(ctx)
		defer cancel()
		r.confirms, err = s.client.Gather(ctx, msg, s.k)
	}
	return r, err
}

func (s *sender) await(ctx context.Context, call *uic.Call, w *bufio.Writer) ([]uic.Confirm, error) {
	if !isClosed(call.Done()) {
		_ = w.Flush() // The next write repeats the error.
		var cancel context.CancelFunc
		ctx, cancel = s.patience(ctx)
		defer cancel()
	}
	confirm, err := s.awaitAcks(ctx, call)
	return []uic.Confirm{confirm}, err
}

func (s *sender) print(w *bufio.Writer, confirms []uic.Confirm, flush bool) error {
	_, err := w.Write(s.appendConfirms(w.AvailableBuffer(), confirms))
	if flush {
		err = w.Flush()
	}
	if err != nil {
		return fmt.Errorf("cannot write to standard output: %w", err)
	}
	return nil
}

func (s *sender) appendConfirms(b []byte, confirms []uic.Confirm) []byte {
	if !s.json {
		for _, c := range confirms {
			if len(c.Reply) != 0 {
				b = append(append(b, c.Reply...), '\n')
			}
		}
		return b
	}
	b = strconv.AppendUint(append(b, `{"order":`...), uint64(confirms[0].Order), 10)
	if s.k == 1 {
		return append(appendReply(b, confirms[0].Reply), "}\n"...)
	}
	opening := `,"replies":[{"member":`
	for _, c := range confirms {
		b = append(appendReply(appendQuoted(append(b, opening...), c.Member), c.Reply), '}')
		opening = `,{"member":`
	}
	return append(b, "]}\n"...)
}

func appendReply(b, reply []byte) []byte {
	switch {
	case len(reply) == 0:
		return b
	case utf8.Valid(reply):
		return appendQuoted(append(b, `,"reply":`...), reply)
	default:
		return append(base64.StdEncoding.AppendEncode(append(b, `,"reply_base64":"`...), reply), '"')
	}
}
