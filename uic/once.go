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
	once := onceOf(idempotencyKey, &msg)
	once.Caller = m.sendQueue.caller
	confirm, err := m.request(ctx, msg, once)
	if err == nil && confirm.Order == 0 {
		err = notSent(ErrConflict)
	}
	return confirm, err
}

// RequestOnce is Request with an idempotency key, which makes it safe to repeat from any
// client, as after ErrSessionExpired or a restart. Clients and members share the keys, and
// the rules of Member.RequestOnce.
//
// A repeat gets the first one's reply, and waits for that while the first one's session
// lasts. If there is none, it gets ErrNoReply with the order number. The end of ctx does
// not cancel the request. It fails with ErrTooOld beside a member of the first release.
func (c *Client) RequestOnce(ctx context.Context, idempotencyKey string, msg Message) (Confirm, error) {
	if idempotencyKey == "" {
		return c.Request(ctx, msg)
	}
	var err error
	if c.handle.driver.do(func() { err = c.builtins().admit(ctx) }); err != nil {
		return Confirm{}, notSent(err)
	}
	call, err := c.call(ctx, msg, 1, onceOf(idempotencyKey, &msg))
	if err != nil {
		return Confirm{}, err
	}
	confirm, err := call.first()
	if err == nil && confirm.Order == 0 {
		return Confirm{}, notSent(ErrConflict)
	}
	return confirm, err
}

// onceOf hashes a key and its message.
func onceOf(idempotencyKey string, msg *Message) *wire.Once {
	key, content := sha256.Sum256([]byte(idempotencyKey)), sha256.New()
	content.Write(append([]byte(msg.Subject), 0)) // no subject holds a zero
	content.Write(msg.Data)
	word := binary.BigEndian.Uint64
	return &wire.Once{Key: wire.KeyHash{word(key[:]), word(key[8:])}, Digest: word(content.Sum(nil)), Subject: []byte(msg.Subject), Data: msg.Data}
}
