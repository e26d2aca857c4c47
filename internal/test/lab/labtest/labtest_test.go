package labtest_test

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/lab/labtest"
)

type recorder struct {
	testing.TB
	outcome chan string
}

func (r recorder) Fatal(args ...any) { r.end("fail: ", args) }
func (r recorder) Skip(args ...any)  { r.end("skip: ", args) }

func (r recorder) end(how string, args []any) {
	reason, _ := args[0].(string)
	r.outcome <- how + reason
	runtime.Goexit()
}

func TestSkipFailsInCI(t *testing.T) {
	for ci, want := range map[string]string{"": "skip: no root", "true": "fail: CI must run every test: no root"} {
		t.Setenv("CI", ci)
		r := recorder{TB: t, outcome: make(chan string)}
		go labtest.Skip(r, "no root")
		assert.Equal(t, want, <-r.outcome)
	}
}
