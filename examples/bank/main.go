// Command bank is a replicated bank whose payments run side by side, and its client.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/uic"
)

var errUsage = errors.New(`usage: bank [-key-file FILE] [-iface NAME] [-data-dir DIR] COMMAND
  serve NAME a,b,c   run a member of the group that a, b and c found
  deposit TO AMOUNT
  withdraw FROM AMOUNT
  transfer FROM TO AMOUNT
  balance ACCOUNT
  total`)

var (
	keyFile = flag.String("key-file", "group.key", "the group key")
	iface   = flag.String("iface", "", "the network interface")
	dataDir = flag.String("data-dir", "", "where a member keeps its log, to survive a crash of all")
)

func main() {
	flag.Parse()
	if err := run(flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) == 0 {
		return errUsage
	}
	key, err := uic.ReadKeyFile(*keyFile)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if args[0] == "serve" && len(args) == 3 {
		cfg := uic.Config{Cluster: "bank", Name: args[1], Peers: strings.Split(args[2], ","), Key: key, Interface: *iface, DataDir: *dataDir}
		return object.Serve(ctx, cfg, bank)
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	client, err := uic.Dial(ctx, uic.ClientConfig{Cluster: "bank", Key: key, Interface: *iface})
	if err != nil {
		return err
	}
	defer client.Close()
	return ask(ctx, object.Through(client), args)
}

func ask(ctx context.Context, from object.Caller, args []string) (err error) {
	amount, _ := strconv.ParseInt(args[len(args)-1], 10, 64) // the bank refuses what this gives for a bad one
	var answer int64
	switch fmt.Sprint(args[0], len(args)) {
	case "deposit3":
		_, err = deposit.Call(ctx, from, "bank", payment{To: args[1], Amount: amount})
		return err
	case "withdraw3":
		answer, err = withdraw.Call(ctx, from, "bank", payment{From: args[1], Amount: amount})
	case "transfer4":
		answer, err = transfer.Call(ctx, from, "bank", payment{args[1], args[2], amount})
	case "balance2":
		answer, err = balance.Call(ctx, from, "bank", args[1])
	case "total1":
		answer, err = total.Call(ctx, from, "bank", object.None{})
	default:
		return errUsage
	}
	if err == nil {
		_, err = fmt.Println(answer)
	}
	return err
}
