package web

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

// diskSite has a backlog that holds six of the lines that it sends.
func diskSite(t *testing.T, retain int64) *site {
	cfg := siteConfig()
	cfg.DataDir, cfg.HistoryBytes, cfg.RetainBytes = t.TempDir(), 64<<10, retain
	s := openSite(t, "", cfg)
	s.read()
	return s
}

func numberedLine(order int) string { return fmt.Sprintf("%d %10000d\n", order, order) }

func (s *site) sendNumbered(first, last int) {
	for order := first; order <= last; order++ {
		_, err := s.member.Submit(s.t.Context(), uic.Message{Subject: []string{"", "/odd"}[order%2], Data: fmt.Appendf(nil, "%10000d", order)})
		require.NoError(s.t, err)
	}
	s.until(func() bool { return s.backlog.present().after == uic.Order(last) })
}

func numberedLines(first, last, step int) string {
	var all strings.Builder
	for order := first; order <= last; order += step {
		all.WriteString(numberedLine(order))
	}
	return all.String()
}

func (s *site) requireStream(want, query string, headers ...string) {
	s.t.Helper()
	if got := s.ask("GET /v1/events?"+query, "", headers...); got != want {
		s.t.Fatalf("%s: got %.300q", query, strings.Join(strings.Fields(got), " "))
	}
}

func TestStreamsReadThePastFromTheDisk(t *testing.T) {
	s := diskSite(t, 0)
	s.sendNumbered(2, 100)
	s.requireStream("200 1 \n"+numberedLines(2, 100, 1), "from=1&until=100")
	s.requireStream("200 "+numberedLines(11, 40, 2), "from=10&until=40&pattern=/odd")
	s.requireStream("200 id: 6\n\nid: 7\ndata: "+numberedLine(7)+"\n", "from=7&until=7", "Accept: text/event-stream")

	// More of them than may read at once, while the backlog moves on.
	var readers sync.WaitGroup
	for range 2 * maxDiskReaders {
		_, body := s.open("GET /v1/events?from=2&until=300", nil)
		readers.Go(func() {
			got, err := io.ReadAll(body)
			assert.NoError(t, err)
			assert.Equal(t, strings.Fields(numberedLines(2, 300, 1)), strings.Fields(string(got)))
		})
	}
	s.sendNumbered(101, 310)
	readers.Wait()
}

func TestOnlyWhatTheDiskLacksIsAGap(t *testing.T) {
	s := diskSite(t, 1<<20)
	s.sendNumbered(2, 200)
	s.until(func() bool { return s.member.Status().Disk.Oldest > 5 })
	_, body := s.open("GET /v1/events?from=2&until=200", nil)
	next := 2
	for scanner := bufio.NewScanner(body); scanner.Scan(); next++ {
		var from, to int
		if _, err := fmt.Sscanf(scanner.Text(), "gap %d-%d", &from, &to); err == nil {
			require.Equal(t, next, from)
			require.Less(t, uic.Order(to), s.member.Status().Disk.Oldest)
			next = to
		} else if scanner.Text()+"\n" != numberedLine(next) {
			t.Fatalf("event %d is wrong", next)
		}
	}
	assert.Equal(t, 201, next)
	s.requireStream("200 gap 2-5\n", "from=2&until=5")
}

func TestALineThatLeavesTheBacklogGoesOnFromTheDisk(t *testing.T) {
	s := diskSite(t, 0)
	s.sendNumbered(2, 30)
	c := s.backlog.present()
	c.after, c.offset, c.until, c.disk = 4, 100, 6, true
	_, state := s.backlog.read(nil, &c)
	require.Equal(t, onDisk, state)
	var got []byte
	require.NoError(t, s.streams.archive.read(t.Context(), &c, func(out []byte) error { got = append(got, out...); return nil }))
	assert.Equal(t, numberedLines(5, 6, 1)[100:], string(got))
}

func TestAStreamEndsAfterUntil(t *testing.T) {
	s := newSite(t, "")
	s.ask("POST /v1/messages?subject=/x", "two")
	_, waiting := s.open("GET /v1/events?from=1&until=3&pattern=/x", nil)
	_, cut := s.open("GET /v1/events?from=1&until=9", nil)
	s.ask("POST /v1/messages", "three")
	s.ask("POST /v1/messages?subject=/x", "four")
	got, err := io.ReadAll(waiting)
	require.NoError(t, err)
	assert.Equal(t, "2 two\n", string(got))

	s.requireStream("200 3 three\n4 four\n", "from=3&until=4")
	s.requireStream("200 ", "until=2")
	s.requireStream("204 ", "from=1&until=3", "Accept: text/event-stream", "Last-Event-ID: 3")
	for _, query := range []string{"until=0", "until=x", "from=3&until=2"} {
		assert.Regexp(t, "^400 .*until=", s.ask("GET /v1/events?"+query, ""))
	}
	s.backlog.close()
	got, err = io.ReadAll(cut)
	assert.ErrorIs(t, err, io.ErrUnexpectedEOF, "a stream that falls short must not look complete")
	assert.Equal(t, "1 \n2 two\n3 three\n4 four\n", string(got))
}
