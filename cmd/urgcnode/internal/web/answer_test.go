package web

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/uic"
)

// A member that meets a record of a later release stops with its calls in flight.
func TestOnlyAKnownOutcomeGetsTheStatusOfItsCause(t *testing.T) {
	for _, c := range []struct {
		fate, cause error
		status      int
	}{
		{uic.ErrNotSent, uic.ErrTooOld, http.StatusConflict},
		{uic.ErrOutcomeUnknown, uic.ErrTooOld, http.StatusGatewayTimeout},
		{uic.ErrNotSent, uic.ErrClosed, http.StatusServiceUnavailable},
		{uic.ErrNoReply, uic.ErrNoQueue, http.StatusFailedDependency},
	} {
		w := httptest.NewRecorder()
		newRefuser().fail(w, errors.Join(c.fate, c.cause), "")
		assert.Equal(t, c.status, w.Code, w.Body)
	}
}
