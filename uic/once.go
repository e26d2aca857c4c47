package uic

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"

	"github.com/urgc/urgc/internal/wire"
)

// ErrConflict refuses an idempotency key that another message has used.
var ErrConflict = errors.New("the idempotency key was used for a different message: give each message its own")

// RequestOnce is Request with an idempotency key, which makes it safe to repeat at
// any member, as after ErrOutcomeUnknown. Only the first message with a key is
// delivered. A repeat gets the first one's Confirm, or ErrConflict if its subject
// or data differ. The group remembers the latest 100,000 keys. With an empty key
// it is Request.
func (m *Member) RequestOnce(ctx context.Context, idempotencyKey string, msg Message) (Confirm, error) {
	if idempotencyKey == "" {
		return m.Request(ctx, msg)
	}
	key, content := sha256.Sum256([]byte(idempotencyKey)), sha256.New()
	content.Write(append([]byte(msg.Subject), 0)) // no subject holds a zero
	content.Write(msg.Data)
	word := binary.BigEndian.Uint64
	confirm, err := m.request(ctx, msg, &wire.Once{
		Key: wire.KeyHash{word(key[:]), word(key[8:])}, Digest: word(content.Sum(nil)),
		Caller: m.sendQueue.caller, Subject: []byte(msg.Subject), Data: msg.Data,
	})
	if err == nil && confirm.Order == 0 {
		err = notSent(ErrConflict)
	}
	return confirm, err
}
