package netlink

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/wake"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// routesSettle lets the routes that a VPN adds one by one lead to few listings.
const routesSettle = 100 * time.Millisecond

// RoutesVia returns the destinations of the unicast routes out of one interface,
// in any table. A default route has none, and is left out.
func RoutesVia(index int) ([]netip.Prefix, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	defer conn.Close()
	// The kernel then filters by RTA_OIF. Before Linux 4.20, only we do.
	_ = conn.SetOption(netlink.GetStrictCheck, true)
	filter, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: unix.RTA_OIF, Data: binary.NativeEndian.AppendUint32(nil, uint32(index))}})
	if err != nil {
		return nil, err
	}
	messages, err := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.RTM_GETROUTE, Flags: netlink.Request | netlink.Dump},
		Data:   append(make([]byte, unix.SizeofRtMsg), filter...),
	})
	if err != nil {
		return nil, fmt.Errorf("list routes: %w", err)
	}
	var routes []netip.Prefix
	for _, m := range messages {
		if via, destination := parseLinkRoute(m.Data); via == index && destination.IsValid() {
			routes = append(routes, destination)
		}
	}
	slices.SortFunc(routes, netip.Prefix.Compare)
	return slices.Compact(routes), nil
}

// parseLinkRoute returns the interface and destination of a unicast route.
func parseLinkRoute(data []byte) (index int, destination netip.Prefix) {
	r, ok := parseRoute(data)
	if !ok || !r.unicast {
		return 0, netip.Prefix{}
	}
	return r.index(), netip.PrefixFrom(addrOf(r.attributes[unix.RTA_DST]), r.bits)
}

// WatchRoutesVia calls changed once it has subscribed, and then whenever the
// routes out of one of the interfaces may have changed, until ctx ends.
func WatchRoutesVia(ctx context.Context, indexes []int, changed func()) error {
	events, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE})
	if err != nil {
		return fmt.Errorf("subscribe to routes: %w", err)
	}
	var reader sync.WaitGroup
	defer reader.Wait()
	defer events.Close()
	changedC := make(chan struct{}, 1)
	reader.Go(func() {
		for ctx.Err() == nil {
			// An error means that events were lost.
			messages, err := events.Receive()
			if err == nil && !slices.ContainsFunc(messages, func(m netlink.Message) bool {
				index, _ := parseLinkRoute(m.Data)
				return slices.Contains(indexes, index)
			}) {
				continue
			}
			wake.Send(changedC)
		}
	})
	for listC := time.After(0); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-changedC:
			if listC == nil {
				listC = time.After(routesSettle)
			}
		case <-listC:
			listC = nil
			changed()
		}
	}
}
