package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
)

// maxTreeAnswer holds the most channels that a tree can have, with the longest names.
const maxTreeAnswer = 48 << 20

func treeCommand() *cobra.Command {
	var (
		a      = asker{limit: maxTreeAnswer}
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "tree --http HOST:PORT",
		Short: "Show a site's links and channels, remove a child site, or reinstall",
		Long: `Ask a member that runs with --http and --tree-key-file how its site stands: its
parent and children with each link's lag, and every channel that has a member at
or below it, with its root.

Exit status: 0 success, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode tree --http 127.0.0.1:8080
  urgcnode tree remove .2 --http 127.0.0.1:8080`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return show(cmd, &a, "v1/tree", asJSON,
				func(t *web.Tree) bool { return t.Children != nil },
				func(t *web.Tree) []byte { return treeTables(t, t.Problems) })
		},
	}
	a.register(cmd.Flags(), 5*time.Second)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.AddCommand(removeSiteCommand(), reinstallCommand())
	return cmd
}

func removeSiteCommand() *cobra.Command {
	var a asker
	cmd := &cobra.Command{
		Use:   "remove SITE --http HOST:PORT",
		Short: "Take a child site out of the tree",
		Long: `Ask a member of a site to take one of its children out of the tree, with all the
sites below that. Their entities leave the channels of this tree. If the child is
running, it goes on as the top of a tree of its own, until it is reinstalled.

Exit status: 0 success, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode tree remove .2 --http 127.0.0.1:8080`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || web.CheckChildName(args[0]) != nil {
				return errors.New("give the name of one child site, such as .2, as 'urgcnode tree' lists it at its parent")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.remove(cmd, "v1/tree/children/"+args[0], args[0])
		},
	}
	a.register(cmd.Flags(), 15*time.Second)
	return cmd
}

func reinstallCommand() *cobra.Command {
	var a asker
	cmd := &cobra.Command{
		Use:   "reinstall --http HOST:PORT",
		Short: "Make a site forget its parent, and install it anew",
		Long: `Ask a member to make its site forget its parent. The site is then installed under
that member's --parent with a new name, or with none becomes the top. Use it to
bring back a site that was removed, or to move one after restarting its members
with another --parent. Every entity at the site or below it gets gaps.

Exit status: 0 success, 1 failure, 2 bad usage or settings.`,
		Example: `  urgcnode tree reinstall --http 127.0.0.1:8080`,
		Args:    noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, _, err := ask(cmd.Context(), &a, http.MethodPost, "v1/tree/reinstall", func(r *web.Reinstalled) bool { return r.Reinstalled })
			if err != nil {
				return err
			}
			return writeOutput(cmd, []byte("the site has forgotten its parent; 'urgcnode tree' shows its new name once it has one\n"))
		},
	}
	a.register(cmd.Flags(), 15*time.Second)
	return cmd
}

// treeTables takes the problems apart, since a status has listed them already.
func treeTables(t *web.Tree, problems []string) []byte {
	var out bytes.Buffer
	fmt.Fprintf(&out, "site %s: entities %d, channels %d, requests waiting %d, gaps %d\n",
		cmp.Or(printable(t.Site), "(not installed)"), t.Entities, t.ChannelCount, t.Waiting, t.Gaps)
	for _, problem := range problems {
		fmt.Fprintf(&out, "  %s\n", printable(problem))
	}
	if t.Listening != "" {
		fmt.Fprintf(&out, "accepting children: %s\n", printable(t.Listening))
	}
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	if t.Parent != nil || len(t.Children) != 0 {
		fmt.Fprint(table, "\nLINK TO\tSITE\tSTATE\tHELD BY\tSILENT\tLAG\tLAG BYTES\n")
	}
	for role, l := range t.Links() {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%.2fs\t%.2fs\t%d\n", role, cell(l.Site), strings.ReplaceAll(printable(l.State), "_", " "),
			cell(l.Holder), l.SilentSeconds, l.LagSeconds, l.LagBytes)
	}
	if len(t.Channels) != 0 {
		fmt.Fprint(table, "\nCHANNEL\tROOT\tMEMBERS HERE AND BELOW\n")
	}
	for _, c := range t.Channels {
		if c.Below {
			fmt.Fprintf(table, "%s\t%s or below\t-\n", printable(c.Name), cell(c.Root))
		} else {
			fmt.Fprintf(table, "%s\t%s\t%d\n", printable(c.Name), cell(c.Root), c.Members)
		}
	}
	_ = table.Flush() // a buffer takes all
	if more := t.ChannelCount - len(t.Channels); more > 0 {
		fmt.Fprintf(&out, "and %d more, which 'urgcnode tree' lists\n", more)
	}
	return out.Bytes()
}
