package main

import (
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestPeersWrittenAsAddressesGetTheRightLine(t *testing.T) {
	for typed, want := range map[string]string{
		"x 192.0.2.1:7778,192.0.2.2:7778":                   "--name a --peers a,b --listen :7778 --seed 192.0.2.1:7778,192.0.2.2:7778",
		"x 192.0.2.1,2001:db8::2,[2001:db8::3]":             "--name a --peers a,b,c --listen :7778 --seed 192.0.2.1:7778,[2001:db8::2]:7778,[2001:db8::3]:7778",
		"db2 db1:9000,db2:9001":                             "--name db2 --peers db1,db2 --listen :9001 --seed db1:9000,db2:9001",
		"n2 n1=http://192.0.2.1:2380,n2=https://db2:2380/":  "--name n2 --peers n1,n2 --listen :2380 --seed 192.0.2.1:2380,db2:2380",
		"n1 n1=192.0.2.1,n2=db2.example":                    "--name n1 --peers n1,n2 --listen :7778 --seed 192.0.2.1:7778,db2.example:7778",
		"a 192.0.2.2:7778,a":                                "--name a --peers b,a --listen :7778 --seed 192.0.2.2:7778",
		"x localhost:1,localhost:2":                         "--name localhost --peers localhost,a --listen :1 --seed localhost:1,localhost:2",
		"x nats://[fe80::1%25eth0]:6222":                    "--name a --peers a --listen :6222 --seed [fe80::1%eth0]:6222",
		"a a,b,c":                                           "",
		"d db1.example,rack:top,zone=1":                     "",
		"192.0.2.1:7778 192.0.2.1:7778,192.0.2.2:7778,rest": "",
	} {
		self, peers, _ := strings.Cut(typed, " ")
		advice := advisePeers(self, strings.Split(peers, ","))
		if want == "" {
			assert.Empty(t, advice, typed)
			continue
		}
		assert.Contains(t, advice, "write "+want+", ", typed)

		var s settings
		flags := pflag.NewFlagSet("run", pflag.ContinueOnError)
		s.register(flags)
		require.NoError(t, flags.Parse(strings.Fields(want+" --insecure")))
		cfg, err := s.config()
		require.NoError(t, err, want)
		assert.Empty(t, advisePeers(cfg.Name, cfg.Peers), want)
	}
}

func TestANameThatIsNotAmongThePeersIsShownBesideThem(t *testing.T) {
	assert.Contains(t, adviseName("a.example", []string{"a", "b"}), `"a.example", is not among the --peers ["a" "b"]`)
	assert.Contains(t, adviseName("e\u0308", []string{"\u00eb"}), `"e\u0308", is not among the --peers ["\u00eb"]`)
	assert.Empty(t, adviseName("a", []string{"a", "b"}))
	assert.Empty(t, adviseName("a", nil))
}
