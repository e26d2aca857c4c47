package tree

import "github.com/urgc/urgc/uic"

// SetKeys is uic.Client.SetKeys for an entity from Dial, so that it keeps its channels while
// its group's key is replaced. One from Site.Entity has no keys, and fails with uic.ErrConfig.
func (e *Entity) SetKeys(key uic.Key, accept ...uic.Key) error {
	if e.client == nil {
		return badConfig("this entity is inside a member: set the member's keys")
	}
	return e.client.SetKeys(key, accept...)
}
