package wal

import (
	"bytes"
	"crypto/rand"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestPagesAreRecycledWithinABound(t *testing.T) {
	p := newPagePool(blockSize)
	gather := func(pages int) (b batch, body []byte) {
		b, body = p.begin(100, 0), make([]byte, pages*p.size-200)
		_, _ = rand.Read(body)
		p.add(&b, body)
		return b, body
	}
	b, _ := gather(quietPages)
	p.free(&b)
	require.Len(t, p.idle, quietPages, "a quiet log takes no more than it needs")

	// Two batches at once, as while one is written. Together they need more than is kept.
	for range 2 {
		first, firstBody := gather(busyPages / 2)
		second, secondBody := gather(busyPages)
		require.Equal(t, firstBody, bytes.Join(first.pieces(), nil)[batchHeader:])
		require.Equal(t, secondBody, bytes.Join(second.pieces(), nil)[batchHeader:])
		p.free(&second)
		p.free(&first)
		require.Len(t, p.idle, busyPages)
	}
	made := p.made
	gather(busyPages)
	require.Equal(t, made, p.made)
}

func TestOneBurstDoesNotCostALogItsLargeBufferForEver(t *testing.T) {
	pool := newPagePool(blockSize)
	write := func(size int) {
		b := pool.begin(0, 0)
		pool.add(&b, make([]byte, size))
		pool.free(&b)
	}
	for range 2 {
		write(2 * quietPages * blockSize)
		require.Len(t, pool.idle, busyPages)
		for range calmBatches + 1 {
			write(100)
		}
		require.Len(t, pool.idle, 1)
	}
}
