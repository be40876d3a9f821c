// Command cgo is libnss_mdns.so.2, the NSS module that needs no daemon. Build
// it with -buildmode=c-shared, or better through modules.mk, which also builds
// the five modules that are the C front alone. See docs/nss.md.
package main

// #cgo CFLAGS: -Wall -Wextra -Werror -Wno-unused-parameter -fstack-protector-strong
// #include <stddef.h>
// #include <stdint.h>
// void restore_file_limit(void);
import "C"

func init() { C.restore_file_limit() }

// dotlocalAnswer returns no reply, which the front reports as UNAVAIL.
//
//export dotlocalAnswer
func dotlocalAnswer(request *C.uint8_t, size C.size_t, reply *C.uint8_t, capacity C.size_t) C.size_t {
	return 0
}

func main() {}
