package web

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/uic"
)

func message(order uic.Order, subject, data string) *uic.Indication {
	return &uic.Indication{Kind: uic.KindMessage, Order: order, Subject: subject, Data: []byte(data)}
}

func readAll(b *backlog, c *cursor) (text string, state progress) {
	for state == more {
		var out []byte
		out, state = b.read(nil, c)
		text += string(out)
	}
	return text, state
}

func TestEveryMissedEventIsInAGap(t *testing.T) {
	b := newBacklog(3*(itemOverhead+10), appendPlain)
	for _, ind := range []*uic.Indication{
		message(1, "", "a"), message(2, "/x", "b"), {Kind: uic.KindGap, GapFrom: 3, Order: 5},
		message(6, "", "c"), message(7, "/y", "d"), {Kind: uic.KindGap, GapFrom: 8, Order: 9},
	} {
		b.add(ind)
	}
	for c, want := range map[cursor]string{
		{}:                        "gap 1-1\n2 b\ngap 3-5\n6 c\n7 d\ngap 8-9\n",
		{after: 4}:                "gap 5-5\n6 c\n7 d\ngap 8-9\n",
		{after: 5, pattern: "/y"}: "7 d\ngap 8-9\n",
		{after: 6, sse: true}:     "id: 7\ndata: 7 d\n\nid: 9\ndata: gap 8-9\n\n",
		{after: 9}:                "",
	} {
		text, state := readAll(b, &c)
		assert.Equal(t, want, text)
		assert.Equal(t, level, state)
	}
}

func TestALargeEventComesInPiecesOrBreaksTheStream(t *testing.T) {
	b, large := newBacklog(4*readSize, appendPlain), strings.Repeat("x", 3*readSize)
	b.add(message(1, "", large))
	text, _ := readAll(b, &cursor{sse: true})
	assert.Equal(t, "id: 1\ndata: 1 "+large+"\n\n", text)

	var slow cursor
	piece, _ := b.read(nil, &slow)
	assert.Len(t, piece, readSize)
	b.add(message(2, "", large))
	text, state := readAll(b, &slow)
	assert.Empty(t, text)
	assert.Equal(t, broken, state)
}

func TestStreamsEndWithTheMajorityOrTheNumbering(t *testing.T) {
	b := newBacklog(1<<20, appendPlain)
	c := b.present()
	b.add(message(1, "", "old"))
	b.add(&uic.Indication{Kind: uic.KindMajorityLost})
	text, state := readAll(b, &c)
	assert.Equal(t, "1 old\n", text)
	assert.Equal(t, finished, state)

	c = b.present()
	b.add(&uic.Indication{Kind: uic.KindGap, GapFrom: 1, Order: 4})
	_, state = readAll(b, &c)
	assert.Equal(t, broken, state)
}
