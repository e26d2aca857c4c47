package sessions

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/wire"
)

func TestOnlyTheOldestKeyIsForgotten(t *testing.T) {
	a := New(Config{})
	claim := func(key uint64) (wire.Receipt, bool) {
		return a.Claim(&wire.Once{Key: wire.KeyHash{key}}, wire.Order(key))
	}
	for key := range uint64(wire.MaxReceipts + 1) {
		claim(key)
	}
	assert.Len(t, a.Table().Receipts, wire.MaxReceipts)
	assert.Len(t, a.table.byKey, wire.MaxReceipts)
	receipt, fresh := claim(1)
	assert.False(t, fresh)
	assert.Equal(t, wire.Order(2), receipt.Order)
	_, fresh = claim(0)
	assert.True(t, fresh)
}
