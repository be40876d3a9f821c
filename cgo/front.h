// The C front of the NSS modules. One source gives all six; cgo/modules.mk
// sets the macros below, and their defaults describe libnss_mdns.so.2.
#ifndef DOTLOCAL_FRONT_H
#define DOTLOCAL_FRONT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifndef MODULE
#define MODULE mdns
#define WITH_GO_RUNTIME
#endif
#ifndef ONLY_FAMILY
#define ONLY_FAMILY AF_UNSPEC
#endif
#ifndef MINIMAL
#define MINIMAL 0
#endif

#pragma GCC visibility push(hidden)

// Sizes and codes of the socket protocol: see docs/nss-protocol.md.
enum {
	MAX_NAME = 255,
	MAX_ADDRESSES = 128,
	MAX_REPLY = 4096,
};

enum status {
	STATUS_FOUND = 0,
	STATUS_NOT_FOUND = 1,
	STATUS_NO_DATA = 2,
	STATUS_DECLINED = 3,
	STATUS_TRY_AGAIN = 4,
	STATUS_WAIT = 5,
	STATUS_UNAVAILABLE = 6, // also: no daemon, or no sense in its reply
};

// A query asks for the addresses of name or, with name NULL, for the name of
// address.
struct query {
	const char *name;
	const void *address;
	int family;
	// The name is below .local, or the address is link-local.
	bool on_link;
	// The caller wants IPv6 addresses, but has nowhere to put a scope.
	bool no_scope;
};

struct address {
	int family;
	uint32_t scope;
	uint8_t bytes[16];
};

struct answer {
	int32_t ttl;
	size_t count;
	char name[MAX_NAME + 1];
	struct address addresses[MAX_ADDRESSES];
};

size_t address_size(int family);
bool is_link_local(int family, const uint8_t *address);

// ask puts a query to the daemon. With STATUS_FOUND the answer has a name and,
// for a forward query, at least one address; all are of the family asked.
enum status ask(const struct query *query, struct answer *answer);

// ask_go answers a request in this process and returns the size of the reply,
// or 0 where entering the Go runtime would endanger the process.
size_t ask_go(uint8_t *request, size_t size, uint8_t reply[MAX_REPLY]);

#pragma GCC visibility pop

#endif
