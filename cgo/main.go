// Watching the cgroup's CPU limit would keep files open in the host.
//
//go:debug containermaxprocs=0
//go:debug updatemaxprocs=0

// Command cgo is libnss_mdns.so.2, the NSS module that needs no daemon. Build
// it with -buildmode=c-shared, or better through modules.mk, which also builds
// the five modules that are the C front alone. See docs/nss.md.
package main

// #cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter -fstack-protector-strong
// #include <stddef.h>
// #include <stdint.h>
// void free_entrance(void);
// void restore_file_limit(void);
import "C"

import (
	"context"
	"log/slog"
	"sync"
	"unsafe"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/resolve/standalone"
	"dotlocal/nss"
)

func init() {
	C.restore_file_limit()
	slog.SetDefault(slog.New(slog.DiscardHandler)) // standard error is the host's
}

// dotlocalAnswer answers one request of the socket protocol and returns the
// size of the reply. After a panic that is 0, which the front reads as UNAVAIL.
//
//export dotlocalAnswer
func dotlocalAnswer(request *C.uint8_t, size C.size_t, reply *C.uint8_t, capacity C.size_t) C.size_t {
	C.free_entrance()
	message := C.GoBytes(unsafe.Pointer(request), C.int(size))
	// This goroutine is tied to its C thread, so each time it waited, the
	// kernel would have to switch threads. Another is not.
	var answer []byte
	var done sync.WaitGroup
	done.Go(func() {
		defer guard.Recover("module")
		answer = nss.Answer(context.Background(), standalone.Resolver{}, message)
	})
	done.Wait()
	return C.size_t(copy(unsafe.Slice((*byte)(reply), capacity), answer))
}

func main() {}
