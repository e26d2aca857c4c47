package tree

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/site"
)

func TestWhatNobodyReadsStaysBounded(t *testing.T) {
	in := inbox{gaps: map[string]bool{}}
	for seq := range site.Seq(101) {
		in.setCut(seq%2 == 0)
		in.add(seq+1, site.Entry{Item: &site.Item{Kind: site.Void}})
	}
	assert.Len(t, in.queue, 1)
	assert.Equal(t, site.Seq(101), in.read, "a notice holds no acknowledgement back")
	for seq := range site.Seq(100) {
		in.add(seq+102, site.Entry{Item: &site.Item{Kind: site.Lost, Channel: "c"}})
	}
	assert.Len(t, in.queue, 2)
}
