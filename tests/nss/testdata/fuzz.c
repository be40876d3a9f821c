// A libFuzzer target for the C front: the input is what the daemon, or Avahi,
// replies. "make fuzz-c" runs it under ASan and UBSan.
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static const uint8_t *script;
static size_t script_size;
static int ours_is_denied;

// Each connection is a socket on which the script has arrived, and then the end.
static int scripted_socket(void)
{
	int pair[2];
	if (socketpair(AF_UNIX, SOCK_STREAM, 0, pair) != 0 || write(pair[1], script, script_size) < 0)
		abort();
	close(pair[1]);
	return pair[0];
}

static int scripted_connect(const struct sockaddr *to)
{
	errno = EACCES;
	return ours_is_denied && strstr(((const struct sockaddr_un *)to)->sun_path, "dotlocal") ? -1 : 0;
}

#define socket(domain, type, protocol) scripted_socket()
#define connect(fd, to, size) scripted_connect(to)
#define MODULE fuzz
#include "client.c"
#include "nss.c"

static void check_name(const char *name)
{
	assert(*name && strlen(name) <= MAX_NAME && !strpbrk(name, "\n\r\033;$`'\"\\/"));
}

static void check_hostent(const struct hostent *host, int family)
{
	uint8_t copy[16];
	check_name(host->h_name);
	assert(host->h_addrtype == family && host->h_addr_list[0]);
	for (char **address = host->h_addr_list; *address; address++)
		memcpy(copy, *address, (size_t)host->h_length);
	for (char **alias = host->h_aliases; *alias; alias++)
		check_name(*alias);
}

// The first three bytes choose the call and the caller's buffer.
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static const uint8_t link_local[2][16] = {{169, 254, 0, 1}, {0xfe, 0x80}};
	if (size < 3)
		return 0;
	int call = data[0] & 3, v6 = data[0] >> 2 & 1, family = v6 ? AF_INET6 : AF_INET, error = 0, h_error = 0;
	size_t misalignment = data[0] >> 5, room = (size_t)(data[1] & 0x1f) << 8 | data[2];
	char *block = malloc(misalignment + room), *buffer = block + misalignment;
	struct hostent host;
	struct gaih_addrtuple given, *tuple = call == 3 ? &given : NULL;
	enum nss_status status;

	ours_is_denied = data[0] >> 3 & 1;
	script = data + 3;
	script_size = size - 3;
	if (call == 0)
		status = NSS(gethostbyname2_r)("nas.local", family, &host, buffer, room, &error, &h_error);
	else if (call == 1)
		status = NSS(gethostbyaddr_r)(link_local[v6], 16, family, &host, buffer, room, &error, &h_error);
	else
		status = NSS(gethostbyname4_r)("nas.local.", &tuple, buffer, room, &error, &h_error, NULL);

	if (status != NSS_STATUS_SUCCESS) {
		assert((h_error == NETDB_INTERNAL) == (error == ERANGE));
	} else if (call < 2) {
		check_hostent(&host, family);
	} else {
		for (assert(tuple); tuple; tuple = tuple->next) {
			check_name(tuple->name);
			assert(tuple->family == AF_INET6 || (tuple->family == AF_INET && tuple->scopeid == 0));
		}
	}
	free(block);
	return 0;
}
