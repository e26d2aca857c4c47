package uic

import (
	"fmt"
	"slices"

	"github.com/urgc/urgc/internal/net/link"
)

// SetKeys changes the keys of a running member: it encrypts with key, and accepts
// what was encrypted with key or with any of up to three others.
//
// To replace a group's key with no pause, make each of these calls at every
// member before the next at any:
//
//	m.SetKeys(old, next)
//	m.SetKeys(next, old)
//	m.SetKeys(next)
//
// On an error, which matches ErrConfig, the keys stay as they were.
func (m *Member) SetKeys(key Key, accept ...Key) error {
	if m.cfg.Insecure {
		return errKeyWhileInsecure
	}
	keys, err := keyRing(key, accept)
	if err != nil {
		return err
	}
	m.driver.do(func() {
		m.machine.net.keys = keys
		m.machine.current.link.SetKeys(keys)
	})
	return nil
}

// SetKeys is Member.SetKeys for a client, which must take each step with the members.
func (c *Client) SetKeys(key Key, accept ...Key) error {
	if c.insecure {
		return errKeyWhileInsecure
	}
	keys, err := keyRing(key, accept)
	if err != nil {
		return err
	}
	c.handle.driver.do(func() { c.machine.link.SetKeys(keys) })
	return nil
}

var errKeyWhileInsecure = badConfig("an insecure process cannot take a key while it runs: restart it with one")

func keyRing(key Key, accept []Key) ([][32]byte, error) {
	var keys [][32]byte
	for _, k := range append([]Key{key}, accept...) {
		if k == (Key{}) {
			return nil, badConfig(errZeroKey.Error() + ": use NewKey")
		}
		if !slices.Contains(keys, [32]byte(k)) {
			keys = append(keys, k)
		}
	}
	if len(keys) > link.MaxKeys {
		return nil, badConfig(fmt.Sprintf("%d keys are too many: keep at most %d", len(keys), link.MaxKeys))
	}
	if err := link.CheckCipher(); err != nil {
		return nil, configError{err}
	}
	return keys, nil
}
