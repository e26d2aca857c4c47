// Command travel is an agent that books a hotel and a flight, both or neither, from objects
// at different members, and its client.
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

var errUsage = errors.New(`usage: travel [-key-file FILE] [-iface NAME] [-data-dir DIR] COMMAND
  serve NAME a,b,c        run the member a, b or c
  offer SELLER DAY COUNT  the sellers are grand-hotel, station-hotel and airline
  trip TRAVELLER DAY
  guests SELLER DAY`)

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
		cfg := uic.Config{Cluster: "travel", Name: args[1], Peers: strings.Split(args[2], ","), Key: key, Interface: *iface, DataDir: *dataDir}
		return object.Serve(ctx, cfg, hosted[cfg.Name]...)
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	client, err := uic.Dial(ctx, uic.ClientConfig{Cluster: "travel", Key: key, Interface: *iface})
	if err != nil {
		return err
	}
	defer client.Close()
	return ask(ctx, object.Through(client), args)
}

func ask(ctx context.Context, from object.Caller, args []string) error {
	switch fmt.Sprint(args[0], len(args)) {
	case "offer4":
		count, err := strconv.ParseUint(args[3], 10, 16)
		if err == nil {
			_, err = offer.Call(ctx, from, args[1], stock{args[2], int(count)})
		}
		return err
	case "trip3":
		tickets, err := trip.Call(ctx, from, "agent", booking{args[1], args[2]})
		if err == nil {
			_, err = fmt.Println(tickets)
		}
		return err
	case "guests3":
		names, err := guests.Call(ctx, from, args[1], args[2])
		if err == nil {
			_, err = fmt.Printf("%q\n", names)
		}
		return err
	}
	return errUsage
}
