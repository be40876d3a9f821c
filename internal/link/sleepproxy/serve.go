package sleepproxy

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link"
	"dotlocal/internal/link/ether"
)

// Options say where a proxy runs.
type Options struct {
	// Link is an interface's name.
	Link string
	// Port takes the registrations. For 0 one is picked, and kept over restarts.
	Port uint16
	// StateDir has a file of registrations for each link.
	StateDir  string
	Responder Responder
}

// Serve runs a proxy until ctx ends or its interface goes. It needs CAP_NET_RAW, and
// CAP_NET_ADMIN to keep this machine's own kernel out of the way.
func Serve(ctx context.Context, o Options) error {
	watcher, err := netlink.NewWatcher()
	if err != nil {
		return err
	}
	defer watcher.Close()
	interfaces, err := watcher.List()
	if err != nil {
		return err
	}
	i, err := netlink.FindEthernet(interfaces, o.Link)
	if err != nil {
		return err
	}
	k := newKernel(i, filepath.Join(o.StateDir, i.Name+".json"))
	k.frames, err = ether.Listen(i.Index, ether.AllTypes, nil)
	if err != nil {
		return err
	}
	defer k.frames.Close()
	lock, err := lockLink(o.StateDir, i.Name)
	if err != nil {
		return err
	}
	defer lock.Close()
	p, err := k.start(o.Port)
	if err != nil {
		return err
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	f := &follower{proxy: p, link: i, routes: new(netlink.Routes), cancel: cancel}
	f.setInterfaces(interfaces)
	slog.Info("serving", "link", i.Name, "port", k.port)
	if !i.Up {
		slog.Info("waiting for the link to come up", "link", i.Name)
	}
	var readers, followers sync.WaitGroup
	readers.Go(func() { k.frames.Serve(p.receiveFrame) })
	for _, conn := range k.udp {
		readers.Go(func() { conn.Serve(p.receiveUpdate) })
	}
	followers.Go(func() { watcher.Run(ctx, interfaces, f.setInterfaces) })
	followers.Go(func() {
		if err := netlink.WatchRoutesVia(ctx, []int{i.Index}, f.refresh); err != nil {
			slog.Warn("cannot follow the link's routers", "error", err)
		}
	})
	err = p.keepOffering(ctx, o.Responder, k.port)
	cancel()
	followers.Wait()
	p.stop()
	k.close()
	readers.Wait()
	return errors.Join(err, f.gone)
}

// start opens the port, and returns a proxy with the stored registrations.
func (k *kernel) start(port uint16) (*proxy, error) {
	earlier, err := load(k.path)
	if err != nil {
		slog.Warn("starting without the stored registrations", "error", err)
		_ = os.Rename(k.path, k.path+".bad") // for whoever wants to look
	}
	if port == 0 {
		err = k.listenAnywhere(earlier.Port)
	} else {
		err = k.listen(port)
	}
	if err != nil {
		return nil, err
	}
	k.warn("cannot remove the rules of an earlier proxy", netlink.RemoveBlackholes(k.name))
	p := newProxy(link.Kernel{}, k)
	p.loop.Do(func(now time.Time) {
		p.machine.restore(now, earlier.Sleepers, k.moment(now).since(earlier.Saved))
		p.unsaved = k.port != earlier.Port
	})
	return p, nil
}

// lockLink keeps a second proxy off the link until the file is closed.
func lockLink(dir, name string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, name+".lock")
	file, err := create(path)
	if errors.Is(err, fs.ErrExist) {
		file, err = os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	}
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = file.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("a sleep proxy is running on %s already", name)
		}
		return nil, fmt.Errorf("lock %s: %w", file.Name(), err)
	}
	return file, nil
}

// follower tells a proxy of each change of its link.
type follower struct {
	proxy  *proxy
	link   netlink.Interface // as at the start
	routes inet.Routes
	cancel func()

	mu         sync.Mutex
	interfaces []netlink.Interface
	gone       error
}

func (f *follower) setInterfaces(interfaces []netlink.Interface) {
	f.mu.Lock()
	f.interfaces = interfaces
	f.mu.Unlock()
	f.refresh()
}

func (f *follower) refresh() {
	f.mu.Lock()
	defer f.mu.Unlock()
	i, err := netlink.FindEthernet(f.interfaces, f.link.Name)
	if err != nil || i.Index != f.link.Index {
		f.gone = fmt.Errorf("the interface %s has gone", f.link.Name)
		f.cancel()
		return
	}
	l := segment{Link: link.FromInterfaces([]netlink.Interface{i}, f.routes)[0], MAC: i.MAC, Up: i.Up}
	l.Reserved, err = netlink.RoutersVia(i.Index)
	if err != nil {
		slog.Warn("cannot list the link's routers", "error", err)
	}
	for _, other := range f.interfaces {
		for _, p := range other.Addrs {
			if other.Index == i.Index || !p.Addr().IsLinkLocalUnicast() {
				l.Reserved = append(l.Reserved, p.Addr())
			}
		}
	}
	f.proxy.setLink(l)
}
