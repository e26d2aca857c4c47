package uic

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestSpoolKeepsEveryFormOfItem(t *testing.T) {
	items := []item{
		{Indication: Indication{Kind: KindMessage, Order: 3, Sender: "a", Session: 4, Subject: "/s", Data: []byte("one"), Ticket: 5}},
		{snapshot: &snapshotRequest{asker: 1 << 63, id: 6}},
		{Indication: Indication{Kind: KindMessage, Order: 4, Sender: "b", Data: []byte("records")}, row: true},
		{Indication: Indication{Kind: KindView, Order: 9, View: &View{2, []string{"a", "b"}}}},
		{Indication: Indication{Kind: KindGap, Order: 12, GapFrom: 10, Data: []byte{}}},
	}
	var s spool
	var got batch
	require.NoError(t, s.push(t.TempDir(), &batch{items: items}))
	require.NoError(t, s.pop(&got))
	assert.Equal(t, items, got.items)
	assert.True(t, s.empty())
}
