package sessions

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// Spells of small and of large records make the rings grow, wrap and shrink.
func TestAJournalHoldsTheLatestItemsThatFit(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	j := journal{limit: 8 * maxShared, firstRun: math.MaxUint32 - 100}
	var want []item
	size, most := 0, 0
	for order := range wire.Order(6000) {
		length := 1 + random.IntN(20)
		if order%2000 > 1900 && random.IntN(2) == 0 {
			length += maxShared - 10
		}
		it := item{order: order + 1, subject: []string{"/a", "/a", "/a", "/b"}[random.IntN(4)], record: bytes.Repeat([]byte{byte(order)}, length)}
		if random.IntN(8) == 0 {
			it.consumers = []wire.ConsumerID{wire.ConsumerID(random.IntN(2))}
		}
		j.add(item{it.order, it.subject, it.record[:1], it.consumers}, it.record[1:])
		for want, size = append(want, it), size+it.size(); size > j.limit; want = want[1:] {
			size -= want[0].size()
		}
		require.Equal(t, len(want), j.count())
		require.Equal(t, want[0].order-1, j.lost)
		i := random.IntN(len(want))
		require.Equal(t, want[i], j.at(j.after(want[i].order-1)))
		require.LessOrEqual(t, len(j.places.slots), 4*max(j.count(), minRing))
		most = max(most, j.count())
	}
	require.Greater(t, most, 8*j.count(), "it has not shrunk")
}
