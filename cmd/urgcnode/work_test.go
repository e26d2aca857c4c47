package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/uic"
)

func TestWorkAndItsKinRefuseBadUsage(t *testing.T) {
	// Should a check let its case through, this interface still stops the client.
	const work, send = "work --insecure --iface no-such-link ", "send --insecure --iface no-such-link "
	for args, want := range map[string]string{
		work + "/a --queue q go":                     "then --",
		work + "/a /b --queue q -- go":               "in quotes",
		work + "a --queue q -- go":                   "start it with a slash",
		work + "/a -- go":                            "--queue",
		work + "/a --queue a,b -- go":                "valid name",
		work + "/a --queue q --deal best -- go":      "least-cost",
		work + "/a --queue q --tries 0 -- go":        "more than zero",
		work + "/a --queue q --parallel -1 -- go":    "more than zero",
		work + "/a --queue q --cost -1 -- go":        "--cost",
		work + "/a --queue q -- /no/such/program":    "cannot run",
		send + "--acks most":                         "none, some or all",
		send + "--acks all":                          "needs a --subject",
		send + "--acks all --subject /a --replies 2": "one of them",
		"queues drop q 0":                            "no order number",
		"queues delete q 1":                          "name of one queue",
	} {
		status, _, stderr := invoke(t, strings.Fields(args)...)
		assert.Equal(t, exitUsage, status, args)
		assert.Contains(t, stderr, want, args)
	}
}

func TestSendNamesTheLinesThatAQueueRefused(t *testing.T) {
	r := refusals{ranges: [][2]lineNumber{{3, 4}, {6, 6}, {8, 9}}}
	assert.Equal(t,
		"lines confirmed: 2; lines 3 to 7 may have been delivered, in order but for these, which were refused: 3 to 4, 6 to 6; from line 8 on nothing was sent",
		r.account(2, 9, uic.ErrFull))
}
