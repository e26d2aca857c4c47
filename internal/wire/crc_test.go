package wire

import (
	"hash/crc32"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestJoinedChecksumsEqualThoseOfTheBytes(t *testing.T) {
	var j CRCJoiner
	var crc uint32
	random := rand.NewChaCha8([32]byte{})
	for _, size := range []int{0, 1400, 1, 1400, 8900} {
		for i := range 3 * joinAfter {
			piece := make([]byte, size)
			if i == 2*joinAfter {
				piece = make([]byte, size+3)
			}
			_, _ = random.Read(piece)
			want := crc32.Update(crc, Castagnoli, piece)
			crc = j.Update(crc, piece, crc32.Checksum(piece, Castagnoli))
			require.Equal(t, want, crc, "piece %d of %d bytes", i, size)
		}
		require.Equal(t, size, j.size, "it has read them all")
	}
}
