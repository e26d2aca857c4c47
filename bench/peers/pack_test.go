//go:build linux

package main

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/bench/internal/worker"
)

func message(size int, sequence uint64) []byte {
	data := bytes.Repeat([]byte{byte(sequence)}, size)
	worker.Label(data, 0, sequence)
	clear(data[12:worker.MinSize]) // It is not timed.
	return data
}

func logOf(t *testing.T, sink *worker.Sink) worker.Log {
	t.Helper()
	log, err := sink.Log()
	require.NoError(t, err)
	return log
}

func TestPacksDeliverWhatSingleMessagesWould(t *testing.T) {
	for _, size := range []int{worker.MinSize, 1000, packPayload, packPayload + 1} {
		direct, sink := worker.NewSink(0, 1), worker.NewSink(0, 1)
		p, count, packs := newPacker(worker.Setup{Size: size, Window: 1 << 20}, sink), 1+5*packPayload/size, 0
		for i := 1; i <= count; i++ {
			direct.Deliver(message(size, uint64(i)))
			if p.add(message(size, uint64(i))); i == 1 || i == count/2 || i == count {
				for _, pack := range p.take(nil) {
					p.deliver(pack)
					p.buffers.put(pack)
					packs++
				}
			}
		}
		assert.Equal(t, logOf(t, direct), logOf(t, sink), size)
		assert.LessOrEqual(t, packs, 8, size)
	}
}

func TestAPartPackWaitsOnlyWhileManyAreOnTheWay(t *testing.T) {
	for name, release := range map[string]func(*packer, []byte){
		"a delivery":   (*packer).deliver,
		"a new leader": func(p *packer, _ []byte) { p.writeOff() },
	} {
		p := newPacker(worker.Setup{Size: 64, Window: 4096}, worker.NewSink(0, 1))
		var packs [][]byte
		for i := range eagerPacks {
			p.add(message(64, uint64(i+1)))
			require.Len(t, p.ready, 1)
			<-p.ready
			packs = p.take(packs)
		}
		p.add(message(64, eagerPacks+1))
		require.Len(t, p.take(packs), eagerPacks)
		release(p, packs[0])
		assert.Len(t, p.ready, 1, name)
		assert.Len(t, p.take(nil), 1, name)
	}
}

func TestACutPackFailsTheRun(t *testing.T) {
	for _, length := range []int{packHeader - 1, packHeader + 1, packHeader + packLength + 63} {
		sink := worker.NewSink(0, 1)
		p := newPacker(worker.Setup{Size: 64, Window: 4096}, sink)
		p.add(message(64, 1))
		p.deliver(p.take(nil)[0][:length])
		_, err := sink.Log()
		assert.ErrorIs(t, err, errBadPack, length)
	}
}

func TestPackingAllocatesNothing(t *testing.T) {
	p, data := newPacker(worker.Setup{Size: packPayload, Window: 16}, worker.NewSink(0, 1)), message(packPayload, 1)
	var packs [][]byte
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		p.add(data)
		packs = p.take(packs[:0])
		p.deliver(packs[0])
		p.buffers.put(packs[0])
	}))
}

func TestOnlyElectionsAfterTheFirstDeliveryCount(t *testing.T) {
	var e epochs
	e.led(2)
	e.led(3)
	e.delivering()
	assert.False(t, e.led(3))
	assert.Zero(t, e.count.Load())
	assert.True(t, e.led(6))
	assert.EqualValues(t, 1, e.count.Load())
}
