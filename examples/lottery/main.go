// Command lottery shows package primary. One group sells tickets and draws them at
// random, and has a second group pay each prize exactly once.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/urgc/urgc/primary"
	"github.com/urgc/urgc/uic"
)

const usage = `usage: lottery -key-file FILE [-iface NAME] [-data-dir DIR] [-rotate] COMMAND
  serve NAME a,b,c     run a replica of the lottery that a, b and c found
  wallets NAME x,y,z   run a replica of the group that pays the prizes
  buy PLAYER           put a ticket in the drum
  draw                 take one out, and pay a prize of 1 to 100
  balance PLAYER       show what a player has won`

// The clusters of the two groups.
const (
	lotteryGroup = "lottery"
	walletsGroup = "wallets"
)

// Each group has a multicast address of its own, so that neither hears the other's traffic.
var addresses = map[string]netip.AddrPort{
	lotteryGroup: netip.MustParseAddrPort("239.255.77.77:7777"),
	walletsGroup: netip.MustParseAddrPort("239.255.77.78:7778"),
}

var (
	keyFile = flag.String("key-file", "group.key", "the key of both groups")
	iface   = flag.String("iface", "", "the network interface")
	dataDir = flag.String("data-dir", "", "where this replica keeps its log, to survive a crash of all")
	rotate  = flag.Bool("rotate", false, "hand over to the next replica after each request")
)

func main() {
	flag.Parse()
	if err := run(flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(args []string) error {
	words := map[string]int{"serve": 3, "wallets": 3, "buy": 2, "draw": 1, "balance": 2}
	if len(args) == 0 || len(args) != words[args[0]] {
		return errors.New(usage)
	}
	key, err := uic.ReadKeyFile(*keyFile)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dial := func(ctx context.Context, group string) (*uic.Client, error) {
		ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		return uic.Dial(ctx, uic.ClientConfig{Cluster: group, Group: addresses[group], Key: key, Interface: *iface})
	}
	group, request := lotteryGroup, strings.Join(args, " ")
	switch args[0] {
	case "serve":
		return primary.Serve(ctx, primary.Config{Config: member(lotteryGroup, key, args), Rotate: *rotate, Dial: dial}, newLottery)
	case "wallets":
		return uic.Serve(ctx, member(walletsGroup, key, args), newWallets())
	case "balance":
		group, request = walletsGroup, strings.Join(strings.Fields(args[1]), "")+" 0"
	}
	client, err := dial(ctx, group)
	if err != nil {
		return err
	}
	defer client.Close()
	confirm, err := client.Request(ctx, uic.Message{Data: []byte(request)})
	if err == nil {
		_, err = fmt.Printf("%s\n", confirm.Reply)
	}
	return err
}

func member(group string, key uic.Key, args []string) uic.Config {
	return uic.Config{
		Cluster: group, Group: addresses[group], Name: args[1], Peers: strings.Split(args[2], ","),
		Key: key, Interface: *iface, DataDir: *dataDir,
	}
}
