package netlink

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/wake"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	// settle lets the burst of events of one change lead to one listing.
	settle = 10 * time.Millisecond
	// retryDelay follows a failed listing, such as one that a change interrupted.
	retryDelay = 250 * time.Millisecond
)

// Watcher follows the interfaces.
type Watcher struct {
	events   *netlink.Conn
	changedC chan struct{}

	// syncing keeps the listings in order, and guards last.
	syncing sync.Mutex
	last    []Interface

	mu sync.Mutex
	// breaks counts, by index, the events that a later listing would not show.
	breaks map[int]breaks
	// overruns counts the times that events were lost, any of which may have been a break.
	overruns uint64
}

type breaks struct{ downs, lostAddrs uint64 }

// NewWatcher subscribes to changes, so that none after its return is missed.
func NewWatcher() (*Watcher, error) {
	events, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR})
	if err != nil {
		return nil, fmt.Errorf("subscribe to netlink: %w", err)
	}
	return &Watcher{events: events, changedC: make(chan struct{}, 1), breaks: map[int]breaks{}}, nil
}

// List is the package's List, with the Epoch and Flaps of each interface complete.
func (w *Watcher) List() ([]Interface, error) {
	list, err := List()
	if err != nil {
		return nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := range list {
		b := w.breaks[list[i].Index]
		list[i].Epoch += b.downs + b.lostAddrs + w.overruns
		list[i].Flaps += b.downs + w.overruns
	}
	maps.DeleteFunc(w.breaks, func(index int, _ breaks) bool {
		return !slices.ContainsFunc(list, func(i Interface) bool { return i.Index == index })
	})
	return list, nil
}

// Run calls changed with each listing that differs from the last, until ctx
// ends. It then closes w.
func (w *Watcher) Run(ctx context.Context, last []Interface, changed func([]Interface)) {
	w.syncing.Lock()
	if w.last == nil {
		w.last = last
	}
	w.syncing.Unlock()
	var reader sync.WaitGroup
	reader.Go(func() { w.read(ctx) })
	defer reader.Wait()
	defer w.Close()
	var listC <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.changedC:
			if listC == nil {
				listC = time.After(settle)
			}
		case <-listC:
			listC = nil
			if err := w.Sync(changed); err != nil {
				slog.Debug("cannot list the interfaces", "error", err)
				listC = time.After(retryDelay)
			}
		}
	}
}

// Sync lists the interfaces now, and calls changed if Run would.
func (w *Watcher) Sync(changed func([]Interface)) error {
	w.syncing.Lock()
	defer w.syncing.Unlock()
	list, err := w.List()
	if err == nil && !reflect.DeepEqual(list, w.last) {
		w.last = list
		changed(list)
	}
	return err
}

// Close ends the subscription.
func (w *Watcher) Close() { _ = w.events.Close() }

func (w *Watcher) read(ctx context.Context) {
	for ctx.Err() == nil {
		messages, err := w.events.Receive()
		w.mu.Lock()
		if err != nil {
			w.overruns++
		}
		for _, m := range messages {
			if index, ok := brokenLink(m); ok {
				b := w.breaks[index]
				if m.Header.Type == unix.RTM_DELADDR {
					b.lostAddrs++
				} else {
					b.downs++
				}
				w.breaks[index] = b
			}
		}
		w.mu.Unlock()
		wake.Send(w.changedC)
	}
}

// brokenLink returns the interface that an event shows to have gone down or lost
// an IPv4 address.
func brokenLink(m netlink.Message) (index int, ok bool) {
	switch m.Header.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		i, ok := parseLink(m.Data)
		return i.Index, ok && !i.Up
	case unix.RTM_DELADDR:
		a, ok := parseAddress(m.Data)
		return a.index, ok && a.prefix.Addr().Is4()
	}
	return 0, false
}
