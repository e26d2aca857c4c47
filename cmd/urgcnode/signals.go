package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/uic"
)

// reloads marks the commands to which SIGHUP means "read the key file again".
var reloads = map[string]string{"SIGHUP": "reload"}

// shield keeps such a command alive from before it reads its settings. A SIGHUP that
// comes so early can be dropped, since the key file has yet to be read.
func shield(cmd *cobra.Command) {
	if cmd.Annotations["SIGHUP"] != "" {
		signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
		// A closed output would kill the process too, which the group would see as a crash.
		signal.Ignore(syscall.SIGPIPE)
	}
}

// notifyHangup comes before the key file is read, or a change just after would be missed.
func notifyHangup() chan os.Signal {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	return hangups
}

// reloadKeys reads the key file again at each SIGHUP, until done.
func reloadKeys(set func(uic.Key, ...uic.Key) error, done <-chan struct{}, path string, hangups <-chan os.Signal, log *slog.Logger) {
	for {
		select {
		case <-done:
			return
		case <-hangups:
		}
		if path == "" {
			log.Info("going on as before: SIGHUP reads only the key file again, and --insecure has none; other settings take a restart")
			continue
		}
		keys, err := uic.ReadKeysFile(path)
		if err == nil {
			err = set(keys[0], keys[1:]...)
		}
		if err != nil {
			log.Error("keeping the keys as they were", "reason", err)
			continue
		}
		var accepted []string
		for _, k := range keys {
			accepted = append(accepted, fingerprint(k))
		}
		log.Info("read the key file again", "encrypting", accepted[0], "accepting", accepted)
	}
}

// untilStopped is for a command that has something to clean up or to report. Neither a
// closed terminal nor a closed output ends it before it has.
func untilStopped(ctx context.Context) (context.Context, context.CancelFunc) {
	signal.Ignore(syscall.SIGPIPE)
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	return signal.NotifyContext(ctx, signals...)
}
