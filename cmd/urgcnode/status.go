package main

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
)

func statusCommand() *cobra.Command {
	var (
		a      asker
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "status --http HOST:PORT",
		Short: "Say whether the group is healthy, and who is to blame if not",
		Long: `Ask a member that runs with --http how the group looks from there.

Exit status: 0 healthy, 1 degraded, down or not answering, 2 bad usage or settings.`,
		Example: `  urgcnode status --http 127.0.0.1:8080
  urgcnode status --http https://host-a:8443 --http-token-file http.token --json`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, body, err := ask(cmd.Context(), &a, http.MethodGet, "v1/status", func(s *web.Status) bool { return s.Health != "" })
			if err != nil {
				return err
			}
			if !asJSON {
				body = statusTable(&status)
			}
			if err := writeOutput(cmd, body); err != nil {
				return err
			}
			if status.Health != web.Healthy {
				return errors.New("not healthy")
			}
			return nil
		},
	}
	a.register(cmd.Flags(), 5*time.Second)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func statusTable(s *web.Status) []byte {
	var out bytes.Buffer
	fmt.Fprintf(&out, "%s, as %s sees it: view %d, order %d\n", printable(s.Health), printable(s.Name), s.View, s.Order)
	for _, p := range s.Problems {
		who := ""
		if len(p.Members) != 0 {
			who = " (" + strings.Join(p.Members, ", ") + ")"
		}
		fmt.Fprintf(&out, "  %s\n", printable(p.Kind+who+": "+p.Detail))
	}
	if s.Listening != "" {
		fmt.Fprintf(&out, "listening: %s\n", printable(s.Listening))
	}
	if d := s.Disk; d != nil {
		fmt.Fprintf(&out, "disk: %.1f MiB from order %d, %.2f ms a sync\n", float64(d.Bytes)/(1<<20), d.Oldest, 1000*d.SyncSeconds/float64(max(d.Syncs, 1)))
	}
	if len(s.Members) == 0 {
		return out.Bytes()
	}
	fmt.Fprintf(&out, "features on: %s\n", cell(s.Features...))
	out.WriteString(datagramLine(s))
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "\nMEMBER\tSTATE\tLAG\tREACHED BY\tRELEASE\tFEATURES\n")
	for _, m := range s.Members {
		path := "unicast"
		if m.Name == s.Name || m.State == web.StateSilent {
			path = "-"
		} else if m.Multicast {
			path = "multicast"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\t%s\n", printable(m.Name), printable(m.State), m.Lag, path, cell(m.Release), cell(m.Features...))
	}
	_ = table.Flush() // a buffer takes all
	out.Write(builtinsTable(&s.Builtins))
	if len(s.Queues) != 0 {
		fmt.Fprintf(&out, "\n%s", queuesTable(s.Queues))
	}
	if s.Tree != nil {
		fmt.Fprintf(&out, "\n%s", treeTables(s.Tree, nil))
	}
	return out.Bytes()
}

// datagramLine gives the size for all, and for each member to which it differs. It is
// empty for the first release, which tells none.
func datagramLine(s *web.Status) string {
	if s.Datagram == 0 {
		return ""
	}
	line := fmt.Sprintf("datagrams: up to %d bytes", s.Datagram)
	for _, m := range s.Members {
		if m.Name != s.Name && m.Datagram != 0 && m.Datagram != s.Datagram {
			line += fmt.Sprintf(", %d to %s", m.Datagram, printable(m.Name))
		}
	}
	return line + "\n"
}
