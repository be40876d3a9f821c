package main

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// The soak adds this file to the daemon, with a package time that adds WallStep
// to the wall clock. Each SIGWINCH steps the clock.
func init() {
	const hour, year = 60 * 60, 365 * 24 * 60 * 60
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGWINCH)
	go func() {
		for _, seconds := range []int64{hour, -hour, 20 * year, -50 * year, 0} {
			<-signals
			time.WallStep.Store(seconds)
			fmt.Println(time.Now().UTC().Format(time.DateTime))
		}
		select {}
	}()
}
