package main

import (
	"context"
	"log"
	"os"
	"os/signal"
	"syscall"
)

// runOnLink runs a process that changes a link's settings, and takes them back when its
// context ends. Neither a closed terminal nor a log whose reader has gone may kill it
// before that.
func runOnLink(ctx context.Context, run func(context.Context) error) error {
	if os.Getenv("JOURNAL_STREAM") != "" {
		log.SetFlags(0) // the journal has the time
	}
	// Ctrl-C ends the "tee" of a pipeline first.
	signal.Ignore(syscall.SIGPIPE)
	if signal.Ignored(syscall.SIGHUP) { // as under nohup
		return run(ctx)
	}
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGHUP)
	defer stop()
	return run(ctx)
}
