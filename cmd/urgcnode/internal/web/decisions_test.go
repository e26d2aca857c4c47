package web

import (
	"io"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func TestDecisionsOverHTTP(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	const red = `200 {"name":"a/b","proposer":"a","after":1,"bytes":3,"value":"red"}`
	for _, c := range [][3]string{
		{"GET /v1/decisions/a/b", "", `404 {"error":"not_found"`},
		{"POST /v1/decisions/a/b", "red", red},
		{"POST /v1/decisions/a%2Fb", "green", red},
		{"GET /v1/decisions/a/b", "", red},
		{"POST /v1/decisions/raw", "\xff", `"bytes":1,"value_base64":"/w=="}`},
		{"POST /v1/decisions/empty", "", `"bytes":0,"value":""}`},
		{"GET /v1/decisions?after=empty", "", `200 {"decisions":[{"name":"raw","proposer":"a","after":1,"bytes":1}],"more":false}`},
		{"GET /v1/status", "", `"decided_names":3,"decided_bytes":15`},
		{"GET /metrics", "", "urgc_decided_names 3\n"},
		{"DELETE /v1/decisions/a/b", "", `200 {"deleted":"a/b"}`},
		{"DELETE /v1/decisions/a/b", "", "404 "},
		{"POST /v1/decisions/", "", "400 "},
		{"POST /v1/decisions/a%0Ab", "", "400 "},
		{"POST /v1/decisions/@a/1", "", "400 "},
		{"POST /v1/decisions/large", strings.Repeat("x", 1<<20+1), "413 "},
		{"PUT /v1/decisions/x", "", "use POST or GET or DELETE"},
	} {
		assert.Contains(t, s.ask(c[0], c[1]), c[2], c[0])
	}
}

func TestLocksOverHTTP(t *testing.T) {
	t.Parallel()
	cfg := siteConfig()
	cfg.DataDir = t.TempDir() // without one, a new group grants no lock for 10 s
	s := openSite(t, "", cfg)
	s.read()
	s.until(func() bool { return s.member.Status().Majority && s.backlog.present().after == 1 })
	assert.Equal(t, `200 {"name":"x","holder":"","value":"","token":0}`+"\n", s.ask("GET /v1/locks/x", ""))
	assert.Contains(t, s.ask("GET /v1/locks/x?known=x", ""), "400 ")
	held, err := s.member.Lock(t.Context(), uic.LockOptions{Name: "x", Value: "here"})
	require.NoError(t, err)
	token := strconv.FormatUint(uint64(held.Token()), 10)
	holder := `{"name":"x","holder":"a","value":"here","token":` + token
	for _, path := range []string{"/v1/locks", "/v1/locks/x", "/v1/locks/x?known=0", "/v1/status", "/page/data"} {
		assert.Contains(t, s.ask("GET "+path, ""), holder, path)
	}
	assert.Contains(t, s.ask("GET /metrics", ""), "urgc_locks_held 1\n")

	s.workers.Go(func() {
		time.Sleep(50 * time.Millisecond) // the answer is the same if the request comes later
		assert.NoError(t, held.Unlock(t.Context()))
	})
	_, body := s.open("GET /v1/locks/x?known="+token, nil)
	text, err := io.ReadAll(body)
	require.NoError(t, err)
	assert.Contains(t, string(text), `"token":0`)
}
