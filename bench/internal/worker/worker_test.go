//go:build linux

package worker

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func message(sender uint32, sequence uint64) []byte {
	data := make([]byte, 64)
	binary.LittleEndian.PutUint32(data[senderAt:], sender)
	binary.LittleEndian.PutUint64(data[sequenceAt:], sequence)
	return data
}

func logOf(t *testing.T, messages ...[]byte) Log {
	t.Helper()
	sink := NewSink(0, 2)
	for _, m := range messages {
		sink.Deliver(m)
	}
	log, err := sink.Log()
	require.NoError(t, err)
	return log
}

func TestLogTellsOrdersApart(t *testing.T) {
	a, b, damaged := message(0, 1), message(1, 1), message(1, 1)
	damaged[len(damaged)-1]++
	assert.Equal(t, logOf(t, a, b), logOf(t, message(0, 1), message(1, 1)))
	assert.NotEqual(t, logOf(t, a, b).Hash, logOf(t, b, a).Hash)
	assert.NotEqual(t, logOf(t, a, b).Hash, logOf(t, a, damaged).Hash)

	assert.Zero(t, logOf(t, a, b, message(0, 2)).Breaks)
	assert.EqualValues(t, 1, logOf(t, a, message(0, 3)).Breaks, "a hole")
	assert.EqualValues(t, 1, logOf(t, a, a).Breaks, "a duplicate")
}

func TestForeignMessageFailsTheRun(t *testing.T) {
	for _, data := range [][]byte{nil, message(2, 1)} {
		sink := NewSink(0, 2)
		sink.Deliver(data)
		_, err := sink.Log()
		assert.ErrorContains(t, err, "no member of this benchmark")
	}
}

func TestPauseThatHasNotEndedCounts(t *testing.T) {
	sink := NewSink(0, 1)
	var i Interval
	sink.mark(&i, true)
	sink.Deliver(message(0, 1))
	sink.lastDelivery -= time.Hour
	sink.mark(&i, false)
	assert.GreaterOrEqual(t, i.LongestPause, time.Hour)
}

// sendFunc is a member that consists of its Send.
type sendFunc func([]byte)

func (f sendFunc) Send(_ context.Context, data []byte) error {
	f(data)
	return nil
}

func (sendFunc) State() State { return State{} }

func TestMeasuringAllocatesNothing(t *testing.T) {
	sink := NewSink(0, 1)
	sender := NewSender(sendFunc(sink.Deliver), sink, 64, 8)
	assert.Zero(t, testing.AllocsPerRun(1000, func() {
		if err := sender.send(t.Context(), clock()); err != nil {
			t.Error(err)
		}
	}))
}

func TestStallCountsAgainstEveryMessageThatItHeldUp(t *testing.T) {
	const stall, count = 200 * time.Millisecond, 100
	sink := NewSink(0, 1)
	var sender *Sender
	sender = NewSender(sendFunc(func(data []byte) {
		switch sender.sequence + 1 {
		case 1:
			time.Sleep(stall)
		case count:
			sender.stopped.Store(true)
		}
		sink.Deliver(data)
	}), sink, 64, 0)
	require.NoError(t, sender.pace(t.Context(), 1000))

	var i Interval
	sink.mark(&i, false)
	latency := hdrhistogram.Import(i.Latency)
	assert.EqualValues(t, count, latency.TotalCount())
	assert.Greater(t, time.Duration(latency.Min()), stall-count*time.Millisecond-10*time.Millisecond)
}

func TestPacedLoadIsNeverEarly(t *testing.T) {
	const rate, count = 20_000, 1000
	sink := NewSink(0, 1)
	var sender *Sender
	sender = NewSender(sendFunc(func([]byte) { sender.stopped.Store(sender.sequence+1 == count) }), sink, 64, 0)
	start := time.Now()
	require.NoError(t, sender.pace(t.Context(), rate))
	assert.GreaterOrEqual(t, time.Since(start), count*time.Second/rate-minTick)
}

func TestAWriteOffFreesAFullWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sink, start := NewSink(0, 1), time.Now()
		sender := NewSender(sendFunc(func([]byte) {}), sink, 64, 1)
		require.NoError(t, sender.send(t.Context(), 0))
		time.AfterFunc(time.Millisecond, sink.WriteOff)
		require.NoError(t, sender.send(t.Context(), 0))
		assert.Equal(t, time.Millisecond, time.Since(start))
	})
}

func TestBadCommandsAreAnswered(t *testing.T) {
	script := []struct{ command, want string }{
		{`{"Op":"poll"}`, "must come first"},
		{`{"Op":"open","Setup":{"System":"other"}}`, "cannot run"},
		{`{"Op":"open","Setup":{"System":"echo","Size":1}}`, "at least 20 bytes"},
		{`{"Op":"open","Setup":{"System":"echo","Size":64}}`, "no member 0"},
		{`{"Op":"open","Setup":{"System":"echo","Size":64,"Addrs":["127.0.0.1"]}}`, ""},
		{`{"Op":"dance"}`, "unknown command"},
	}
	for n, step := range script {
		var in, out strings.Builder
		for _, earlier := range script[:n+1] {
			in.WriteString(earlier.command)
		}
		require.NoError(t, Serve(t.Context(), strings.NewReader(in.String()), &out, map[string]Opener{
			"echo": func(_ Setup, sink *Sink) (Member, error) { return sendFunc(sink.Deliver), nil },
		}))
		var status Status
		require.NoError(t, json.Unmarshal([]byte(strings.Split(out.String(), "\n")[n]), &status))
		assert.Contains(t, status.Error, step.want)
		assert.Equal(t, step.want == "", status.Error == "")
	}
}

func TestClockIsTheOneThatProcessesShare(t *testing.T) {
	kernel := func() time.Duration {
		var now unix.Timespec
		require.NoError(t, unix.ClockGettime(unix.CLOCK_MONOTONIC, &now))
		return time.Duration(now.Nano())
	}
	before, ours, after := kernel(), clock(), kernel()
	assert.Greater(t, ours, before-50*time.Microsecond)
	assert.Less(t, ours, after+50*time.Microsecond)
}

func TestOthersMessagesAreTimedApart(t *testing.T) {
	sink := NewSink(0, 2)
	sink.others = NewHistogram()
	sink.Deliver(message(1, 1))
	var i Interval
	sink.mark(&i, false)
	assert.Nil(t, i.OthersLatency, "it was not timed")
	assert.Zero(t, sink.firstSinceMark())

	timed := message(1, 2)
	binary.LittleEndian.PutUint64(timed[dueAt:], uint64(clock()-time.Second))
	sink.Deliver(timed)
	sink.Deliver(message(1, 3))
	assert.EqualValues(t, 1, sink.firstSinceMark().Messages)
	sink.mark(&i, false)
	assert.Nil(t, i.Latency)
	assert.GreaterOrEqual(t, Microseconds(hdrhistogram.Import(i.OthersLatency), 50), 1e6)
}

func TestPayloadsDoNotRepeatWithinAPack(t *testing.T) {
	seen := map[string]bool{}
	sender := NewSender(sendFunc(func(data []byte) { seen[string(data[MinSize:])] = true }), NewSink(0, 1), 1024, 0)
	for range 64 {
		require.NoError(t, sender.send(t.Context(), 0))
	}
	assert.Len(t, seen, 64)
}
