package web

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func TestPostsWaitForAcknowledgementsAndAnOperatorSeesToTheRest(t *testing.T) {
	s := newSite(t, "")
	const post, queue = "POST /v1/messages?subject=/a", "/v1/queues/%3Cb%3E%2Fq"
	assert.Regexp(t, `^409 .*no_queue`, s.ask(post+"&acks=some", "x"))
	w, err := s.member.Work(t.Context(), uic.WorkOptions{Queue: "<b>/q", Pattern: "/a", Tries: 1, MaxJobs: 2})
	require.NoError(t, err)
	s.workers.Go(func() {
		for job, err := range w.Jobs(t.Context()) {
			if data := string(job.Data); err == nil && data == "good" {
				job.Ack()
			} else if strings.HasPrefix(data, "bad") {
				job.Fail()
			}
		}
	})
	assert.Equal(t, "200 {\"order\":2}\n", s.ask(post+"&acks=all", "good"))
	assert.Regexp(t, `^424 .*not_acknowledged.*number 3`, s.ask(post+"&acks=all", "bad\xff"))
	assert.Regexp(t, `^504 .*not acknowledged within 1s`, s.ask(post+"&acks=some&timeout=1s", "held"))
	s.until(func() bool { return s.health.status().Queues[0].Depth == 2 })
	for _, query := range []string{"", "&acks=none", "&acks=all"} {
		assert.Regexp(t, `^507 .*"full".*not sent`, s.ask(post+query, "good"))
	}
	assert.Regexp(t, `^507 `, s.ask(post, "good", "Idempotency-Key: k"))
	assert.Regexp(t, `"degraded".*queue_full`, s.ask("GET /v1/status", ""))
	metrics := s.ask("GET /metrics", "")
	for _, line := range []string{`depth{queue="<b>/q"} 2`, `jobs{queue="<b>/q",state="set_aside"} 1`, `refused_total{queue="<b>/q"} 4`} {
		assert.Contains(t, metrics, "\nurgc_queue_"+line+"\n")
	}

	for _, c := range [][2]string{
		{post + "&acks=most", `^400 .*none, some or all`},
		{post + "&timeout=1s", `^400 .*is for acks`},
		{post + "&acks=all&timeout=1h", `^400 .*at most 50s`},
		{"POST /v1/messages?acks=all", `^400 .*needs a subject`},
		{"GET /v1/queues", `^200 .*"in_flight":1,"set_aside":1`},
		{"GET " + queue + "/aside", `^200 {"jobs":\[{"order":3,.*"cause":"failed","bytes":4,.*"more":false`},
		{"GET " + queue + "/aside/3", `^200 .*"YmFk/w=="`},
		{"GET " + queue + "/aside/4", `^404 `},
		{"GET /v1/queues/other/aside", `^404 .*no such queue`},
		{"POST " + queue + "/drop?order=9", `^400 `},
		{"POST " + queue + "/drop/0", `^400 `},
		{"POST " + queue + "/retry/9", `^404 `},
		{"POST " + queue + "/drop/3", `^200 .*"jobs":1`},
		{"DELETE " + queue, `^200 .*"jobs":1`},
		{"DELETE " + queue, `^404 `},
	} {
		assert.Regexp(t, c[1], s.ask(c[0], ""), c[0])
	}
	assert.Regexp(t, `^400 .*Idempotency-Key`, s.ask(post+"&acks=all", "", "Idempotency-Key: k"))
}
