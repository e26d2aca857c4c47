package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
	"github.com/urgc/urgc/internal/client/decisions"
)

func decisionsCommand() *cobra.Command {
	var (
		a      asker
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "decisions --http HOST:PORT",
		Short: "List the decided names, or delete one",
		Long: `Ask a member that runs with --http under which names the group has decided a value.

Exit status: 0 success, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode decisions --http 127.0.0.1:8080
  urgcnode decisions delete colour --http 127.0.0.1:8080`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			all := web.Decisions{Decisions: []web.Decision{}}
			for path := "v1/decisions"; len(all.Decisions) < 2*decisions.MaxDecisions; {
				page, _, err := ask(cmd.Context(), &a, http.MethodGet, path, func(page *web.Decisions) bool {
					return page.Decisions != nil && (!page.More || len(page.Decisions) != 0)
				})
				if err != nil {
					return err
				}
				if all.Decisions, all.More = append(all.Decisions, page.Decisions...), page.More; !page.More {
					break
				}
				path = "v1/decisions?after=" + url.QueryEscape(page.Decisions[len(page.Decisions)-1].Name)
			}
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(all)
			}
			return writeOutput(cmd, decisionsTable(all.Decisions))
		},
	}
	a.register(cmd.Flags(), 5*time.Second)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.AddCommand(forgetCommand())
	return cmd
}

func forgetCommand() *cobra.Command {
	var a asker
	cmd := &cobra.Command{
		Use:   "delete NAME --http HOST:PORT",
		Short: "Delete a decided name",
		Long: `Delete a decision, to make room. The next proposal under that name decides it anew,
so delete it only when nobody relies on it any more.

Exit status: 0 success, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode decisions delete colour --http 127.0.0.1:8080`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("give one name, as 'urgcnode decisions' lists it")
			}
			return decisions.CheckName(args[0])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			path := "v1/decisions/" + pathStep(args[0])
			if _, _, err := ask(cmd.Context(), &a, http.MethodDelete, path, func(d *web.Deleted) bool { return d.Name == args[0] }); err != nil {
				return err
			}
			return writeOutput(cmd, fmt.Appendln(nil, "deleted", args[0]))
		},
	}
	a.register(cmd.Flags(), 15*time.Second)
	return cmd
}

func decisionsTable(list []web.Decision) []byte {
	var out bytes.Buffer
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "NAME\tPROPOSER\tAFTER\tBYTES\n")
	for _, d := range list {
		size := strconv.Itoa(d.Bytes)
		if d.Suspected {
			size = "suspected"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\n", printable(d.Name), printable(d.Proposer), d.After, size)
	}
	_ = table.Flush() // a buffer takes all
	return out.Bytes()
}

// builtinsTable ends the output of status. It is empty for a group that uses none of this.
func builtinsTable(s *web.Builtins) []byte {
	var out bytes.Buffer
	if s.DecidedNames != 0 {
		fmt.Fprintf(&out, "\ndecided names: %d, of %d bytes\n", s.DecidedNames, s.DecidedBytes)
	}
	if len(s.Locks) != 0 {
		fmt.Fprintf(&out, "\nlocks: %d held, %d waiting\n", s.LocksHeld, s.LockWaiters)
		table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
		fmt.Fprint(table, "LOCK\tHOLDER\tTOKEN\tWAITING\tVALUE\n")
		for _, l := range s.Locks {
			fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%s\n", printable(l.Lock), cell(l.Name), l.Token, l.Waiting, cell(l.Value))
		}
		_ = table.Flush() // as above
	}
	return out.Bytes()
}
