package main

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
	"github.com/urgc/urgc/internal/wire"
)

const operatorExits = "\n\nExit status: 0 success, 1 failure, 2 bad usage or settings."

func queuesCommand() *cobra.Command {
	var (
		a      asker
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:     "queues --http HOST:PORT",
		Short:   "List the work queues, and see to their jobs",
		Long:    "Ask a member that runs with --http for the work queues, with their workers and jobs." + operatorExits,
		Example: "  urgcnode queues --http 127.0.0.1:8080\n  urgcnode queues retry thumbnails --http 127.0.0.1:8080",
		Args:    noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return show(cmd, &a, "v1/queues", asJSON,
				func(list *web.Queues) bool { return list.Queues != nil },
				func(list *web.Queues) []byte { return queuesTable(list.Queues) })
		},
	}
	a.register(cmd.Flags(), 5*time.Second)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.AddCommand(asideCommand(),
		queueCommand("retry NAME [ORDER]", "Deal again a job that is set aside, or all of them", http.MethodPost, "/retry", "retried"),
		queueCommand("drop NAME [ORDER]", "Discard a job that is set aside, or all of them", http.MethodPost, "/drop", "dropped"),
		queueCommand("delete NAME", "Discard a queue with all its jobs, and end its workers", http.MethodDelete, "", "deleted the queue, and with it"))
	return cmd
}

// queueArgs takes a queue's name, and perhaps an order number.
func queueArgs(cmd *cobra.Command, args []string) error {
	most := 1 + strings.Count(cmd.Use, "[ORDER]")
	if len(args) == 0 || len(args) > most || !wire.ValidName(args[0]) {
		return errors.New("give the name of one queue, as 'urgcnode queues' lists it")
	}
	if order, err := strconv.ParseUint(args[len(args)-1], 10, 64); len(args) == 2 && (err != nil || order == 0) {
		return fmt.Errorf("%q is no order number: give one that 'urgcnode queues aside' lists, or none for all", args[1])
	}
	return nil
}

func queuePath(name string) string {
	return "v1/queues/" + pathStep(name)
}

func queueCommand(use, short, method, suffix, done string) *cobra.Command {
	var a asker
	verb, _, _ := strings.Cut(use, " ")
	cmd := &cobra.Command{
		Use: use + " --http HOST:PORT", Short: short, Long: short + "." + operatorExits, Args: queueArgs,
		Example: "  urgcnode queues " + verb + " thumbnails --http 127.0.0.1:8080",
		RunE: func(cmd *cobra.Command, args []string) error {
			path := strings.Join(append([]string{queuePath(args[0]) + suffix}, args[1:]...), "/")
			count, _, err := ask(cmd.Context(), &a, method, path, func(c *web.JobCount) bool { return c.Queue == args[0] })
			if err != nil {
				return err
			}
			return writeOutput(cmd, fmt.Appendf(nil, "%s %d job(s)\n", done, count.Jobs))
		},
	}
	a.register(cmd.Flags(), 15*time.Second)
	return cmd
}

func asideCommand() *cobra.Command {
	var (
		a      asker
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "aside NAME [ORDER] --http HOST:PORT",
		Short: "List the jobs that a queue has set aside, or print one",
		Long: `List the first 500 jobs that have had their last try, with the start of their data.
With an order number, print the whole data of that job.` + operatorExits,
		Example: "  urgcnode queues aside thumbnails --http 127.0.0.1:8080\n  urgcnode queues aside thumbnails 17 --http 127.0.0.1:8080 > job",
		Args:    queueArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			path := queuePath(args[0]) + "/aside"
			if len(args) == 2 {
				return printJob(cmd, &a, path+"/"+args[1])
			}
			return show(cmd, &a, path, asJSON,
				func(list *web.AsideJobs) bool { return list.Jobs != nil }, asideTable)
		},
	}
	a.register(cmd.Flags(), 15*time.Second)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the list as JSON")
	return cmd
}

func printJob(cmd *cobra.Command, a *asker, path string) error {
	a.limit = 2 * wire.MaxMessage
	job, _, err := ask(cmd.Context(), a, http.MethodGet, path, func(job *web.JobData) bool { return job.Order != 0 })
	if err != nil {
		return err
	}
	return writeOutput(cmd, job.Data)
}

func queuesTable(queues []web.Queue) []byte {
	var out bytes.Buffer
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "QUEUE\tPATTERN\tDEAL\tWORKERS\tWAITING\tIN FLIGHT\tSET ASIDE\tACKED\tSIZE\n")
	for _, q := range queues {
		size := fmt.Sprintf("%.1f MiB", float64(q.Bytes)/(1<<20))
		if q.Full {
			size += ", full"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%d\t%d\t%d\t%d\t%s\n",
			printable(q.Name), printable(q.Pattern), printable(q.Deal), q.Workers, q.Waiting, q.InFlight, q.SetAside, q.Acked, size)
	}
	_ = table.Flush() // a buffer takes all
	return out.Bytes()
}

func asideTable(list *web.AsideJobs) []byte {
	var out bytes.Buffer
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "ORDER\tSENDER\tSUBJECT\tTRIES\tLAST TRY\tBYTES\tDATA\n")
	for _, j := range list.Jobs {
		fmt.Fprintf(table, "%d\t%s\t%s\t%d\t%s\t%d\t%s\n", j.Order, printable(j.Sender), printable(j.Subject), j.Tries, printable(j.Cause), j.Bytes, printable(j.Start))
	}
	_ = table.Flush() // a buffer takes all
	if list.More {
		out.WriteString("and more, which follow once these are retried or dropped\n")
	}
	return out.Bytes()
}
