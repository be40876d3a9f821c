// The client of the socket protocol (docs/nss-protocol.md): one connection for
// each lookup, no state, no allocation, and no trust in the reply.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#include "front.h"

enum {
	VERSION = 1,
	OP_HOST = 1,
	OP_ADDRESS = 2,
	FLAG_MINIMAL = 1,
	FLAG_NO_SCOPE = 2,
	REQUEST_HEADER = 6,
	REPLY_HEADER = 4,
	ANSWER_HEADER = 6,
	ADDRESS_ENTRY = 21,
	MAX_WORD = 4 * MAX_NAME + 1,

	// A live daemon answers, or says "wait", at once.
	STALL_MS = 3000,
	// mdns.timeout is at most 10 s, and the daemon gives up after 11 s.
	LOOKUP_MS = 12000,
	// A host that has just answered gives its other family within 120 ms
	// (RFC 6762 section 6), but Avahi takes 5 s to say that there is none.
	OTHER_FAMILY_MS = 300,
};

static const struct sockaddr_un daemon_socket = {AF_UNIX, "/run/dotlocal/nss.sock"};
static const struct sockaddr_un avahi_socket = {AF_UNIX, "/run/avahi-daemon/socket"};

size_t address_size(int family)
{
	return family == AF_INET ? 4 : 16;
}

bool is_link_local(int family, const uint8_t *address)
{
	if (family == AF_INET)
		return address[0] == 169 && address[1] == 254;
	return address[0] == 0xfe && (address[1] & 0xc0) == 0x80;
}

static uint32_t get32(const uint8_t *p)
{
	return (uint32_t)p[0] << 24 | (uint32_t)p[1] << 16 | (uint32_t)p[2] << 8 | p[3];
}

static size_t encode(const struct query *query, uint8_t request[REQUEST_HEADER + MAX_NAME])
{
	size_t size = query->name ? strlen(query->name) : address_size(query->family);

	request[0] = VERSION;
	request[1] = query->name ? OP_HOST : OP_ADDRESS;
	request[2] = (MINIMAL ? FLAG_MINIMAL : 0) | (query->no_scope ? FLAG_NO_SCOPE : 0);
	request[3] = query->family == AF_INET ? 4 : query->family == AF_INET6 ? 6 : 0;
	request[4] = 0;
	request[5] = (uint8_t)size;
	memcpy(request + REQUEST_HEADER, query->name ? query->name : query->address, size);
	return REQUEST_HEADER + size;
}

// set_name admits only a host name, since callers put it in logs and shell
// commands unquoted. No name means the one asked.
static bool set_name(const struct query *query, struct answer *answer, const char *name, size_t length)
{
	for (size_t i = 0; i < length; i++) {
		unsigned char c = (unsigned char)name[i], lower = c | 0x20;
		bool plain = c >= 0x80 || c == '_' || (c >= '0' && c <= '9') || (lower >= 'a' && lower <= 'z');
		if (!plain && (i == 0 || (c != '-' && c != '.')))
			return false;
	}
	if (length == 0 && query->name) {
		name = query->name;
		length = strlen(name);
		length -= name[length - 1] == '.';
	}
	memcpy(answer->name, name, length);
	answer->name[length] = '\0';
	return length > 0;
}

static bool add_address(const struct query *query, struct answer *answer, int family, const uint8_t *bytes,
			uint32_t scope)
{
	if (answer->count == MAX_ADDRESSES || (query->family != AF_UNSPEC && query->family != family))
		return false;
	struct address *address = &answer->addresses[answer->count++];
	address->family = family;
	// A scope on any other address breaks mount.nfs, among others.
	address->scope = family == AF_INET6 && is_link_local(family, bytes) ? scope : 0;
	memcpy(address->bytes, bytes, address_size(family));
	return true;
}

static size_t frame_size(const uint8_t *reply)
{
	return REPLY_HEADER + ((size_t)reply[2] << 8 | reply[3]);
}

static enum status decode(const struct query *query, const uint8_t *reply, size_t size, struct answer *answer)
{
	if (size < REPLY_HEADER || reply[0] != VERSION || size < frame_size(reply) || reply[1] >= STATUS_WAIT)
		return STATUS_UNAVAILABLE;
	if (reply[1] != STATUS_FOUND)
		return (enum status)reply[1];

	const uint8_t *body = reply + REPLY_HEADER;
	size = frame_size(reply) - REPLY_HEADER;
	if (size < ANSWER_HEADER)
		return STATUS_UNAVAILABLE;
	size_t name_length = body[4], count = body[5];
	if (size < ANSWER_HEADER + name_length + count * ADDRESS_ENTRY || (query->name && count == 0) ||
	    !set_name(query, answer, (const char *)body + ANSWER_HEADER, name_length))
		return STATUS_UNAVAILABLE;
	// RFC 2181 section 8: a TTL with the top bit set counts as zero.
	answer->ttl = get32(body) > INT32_MAX ? 0 : (int32_t)get32(body);
	answer->count = 0;
	for (const uint8_t *entry = body + ANSWER_HEADER + name_length; count > 0; count--, entry += ADDRESS_ENTRY) {
		if ((entry[0] != 4 && entry[0] != 6) ||
		    !add_address(query, answer, entry[0] == 4 ? AF_INET : AF_INET6, entry + 5, get32(entry + 1)))
			return STATUS_UNAVAILABLE;
	}
	return STATUS_FOUND;
}

// decode_avahi reads "+ IFINDEX PROTO NAME [ADDRESS]" or "-CODE TEXT".
static enum status decode_avahi(const struct query *query, uint8_t *reply, size_t size, struct answer *answer)
{
	char index[10], name[MAX_NAME + 2] = "", text[INET6_ADDRSTRLEN + 1];
	uint8_t bytes[16], *end = memchr(reply, '\n', size);

	if (!end)
		return STATUS_UNAVAILABLE;
	if (reply[0] == '-')
		return STATUS_NOT_FOUND;
	*end = '\0';
	int fields = query->name ? sscanf((char *)reply, "+ %9[0-9] %*[01] %*s %46s", index, text)
				 : sscanf((char *)reply, "+ %9[0-9] %*[01] %256s", index, name);
	if (fields != 2 || strlen(name) > MAX_NAME)
		return STATUS_UNAVAILABLE;
	answer->ttl = 0; // Avahi does not tell
	answer->count = 0;
	if (!set_name(query, answer, name, strlen(name)))
		return STATUS_NOT_FOUND;
	if (!query->name)
		return STATUS_FOUND;
	int family = strchr(text, ':') ? AF_INET6 : AF_INET;
	if (inet_pton(family, text, bytes) != 1 || !add_address(query, answer, family, bytes, (uint32_t)atoi(index)))
		return STATUS_UNAVAILABLE;
	return STATUS_FOUND;
}

static int64_t now_ms(void)
{
	struct timespec now;
	clock_gettime(CLOCK_MONOTONIC, &now);
	return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

// dial returns a connected socket, or the negated errno.
static int dial(const struct sockaddr_un *path, int64_t deadline)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	if (fd < 0)
		return -errno;
	while (connect(fd, (const struct sockaddr *)path, sizeof *path) != 0) {
		// The backlog is full. Only a blocking connect can wait its turn.
		int error = errno;
		int64_t left = deadline - now_ms();
		struct timeval timeout = {.tv_sec = left / 1000, .tv_usec = left % 1000 * 1000};
		if ((error != EAGAIN && error != EINTR) || left <= 0 ||
		    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout) != 0 ||
		    fcntl(fd, F_SETFL, 0) != 0) {
			close(fd);
			return -error;
		}
	}
	return fd;
}

// exchange sends a request, reads one frame or line, and closes the socket.
// It returns how much it read, which is less than a whole reply on failure.
static size_t exchange(int fd, const void *request, size_t size, uint8_t reply[MAX_REPLY], int64_t start, int wait_ms)
{
	size_t have = 0;

	// The request fits any socket buffer. Should this fail, the daemon has
	// hung up, perhaps leaving a refusal to read.
	(void)send(fd, request, size, MSG_NOSIGNAL | MSG_DONTWAIT);
	while (have < MAX_REPLY) {
		int64_t left = start + wait_ms - now_ms();
		int ready = poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, left > 0 ? (int)left : 0);
		if (ready < 0 && errno == EINTR && left > 0)
			continue;
		ssize_t n = ready > 0 ? recv(fd, reply + have, MAX_REPLY - have, MSG_DONTWAIT) : 0;
		if (n <= 0)
			break;
		have += (size_t)n;
		if (have >= REPLY_HEADER && memcmp(reply, (uint8_t[]){VERSION, STATUS_WAIT, 0, 0}, REPLY_HEADER) == 0) {
			have -= REPLY_HEADER;
			memmove(reply, reply + REPLY_HEADER, have);
			wait_ms = LOOKUP_MS;
		}
		bool whole = reply[0] == VERSION ? have >= REPLY_HEADER && have >= frame_size(reply)
						 : memchr(reply, '\n', have) != NULL;
		if (whole || left <= 0)
			break;
	}
	close(fd);
	return have;
}

// spell writes the subject of a query as one word of Avahi's protocol.
static void spell(const struct query *query, char word[MAX_WORD])
{
	bool escaped = false;

	if (!query->name) {
		inet_ntop(query->family, query->address, word, MAX_WORD);
		return;
	}
	for (const char *c = query->name; *c; c++) {
		if (*c == ' ')
			word = stpcpy(word, escaped ? "032" : "\\032");
		else
			*word++ = *c;
		escaped = *c == '\\' && !escaped;
	}
	*word = '\0';
}

// tell_avahi sends a query to Avahi's socket, and returns the size of the reply.
// Avahi ignores what follows the second word of the command; dotlocal, if it is
// the one listening there, takes that as a request for a full reply.
static size_t tell_avahi(const struct query *query, uint8_t reply[MAX_REPLY], int wait_ms)
{
	char line[MAX_WORD + 64], subject[MAX_WORD];
	const char *command = !query->name		  ? "ADDRESS"
			      : query->family == AF_INET  ? "HOSTNAME-IPV4"
			      : query->family == AF_INET6 ? "HOSTNAME-IPV6"
							  : "HOSTNAME";
	spell(query, subject);
	int length = snprintf(line, sizeof line, "RESOLVE-%s %s dotlocal-1%s%s\n", command, subject,
			      MINIMAL ? "-minimal" : "", query->no_scope ? " no-scope" : "");
	int64_t start = now_ms();
	int fd = dial(&avahi_socket, start + (wait_ms < STALL_MS ? wait_ms : STALL_MS));

	return fd < 0 ? 0 : exchange(fd, line, (size_t)length, reply, start, wait_ms);
}

// is_neighbour asks the kernel whether an address needs neither a router nor a
// scope. No packet is sent. IPv6 has no such test, and gets the benefit of the doubt.
static bool is_neighbour(const struct address *address)
{
	if (address->family == AF_INET6)
		return !is_link_local(AF_INET6, address->bytes);

	struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(9)};
	memcpy(&to.sin_addr, address->bytes, sizeof to.sin_addr);
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	if (fd < 0)
		return true;
	bool direct = setsockopt(fd, SOL_SOCKET, SO_DONTROUTE, &(int){1}, sizeof(int)) != 0 ||
		      connect(fd, (const struct sockaddr *)&to, sizeof to) == 0 || errno != ENETUNREACH;
	close(fd);
	return direct;
}

// weigh_other_family applies the daemon's rules for fe80:: to a real Avahi, which
// gives only the address that it heard first.
static enum status weigh_other_family(const struct query *query, uint8_t reply[MAX_REPLY], struct answer *answer)
{
	const struct address first = answer->addresses[0];
	struct query second = {.name = query->name, .family = first.family == AF_INET ? AF_INET6 : AF_INET};
	struct answer other;

	if ((query->family != AF_UNSPEC && !query->no_scope) || is_neighbour(&first) ||
	    decode_avahi(&second, reply, tell_avahi(&second, reply, OTHER_FAMILY_MS), &other) != STATUS_FOUND)
		return STATUS_FOUND;
	if (query->no_scope)
		return STATUS_NO_DATA;
	answer->count = is_neighbour(&other.addresses[0]) ? 1 : 2;
	answer->addresses[answer->count - 1] = other.addresses[0];
	return STATUS_FOUND;
}

// ask_avahi serves a program that its confinement keeps from our socket.
static enum status ask_avahi(const struct query *query, uint8_t reply[MAX_REPLY], struct answer *answer)
{
	size_t size = tell_avahi(query, reply, LOOKUP_MS);

	if (size > 0 && reply[0] == VERSION)
		return decode(query, reply, size, answer);
	enum status status = decode_avahi(query, reply, size, answer);
	return status == STATUS_FOUND && query->name ? weigh_other_family(query, reply, answer) : status;
}

enum status ask(const struct query *query, struct answer *answer)
{
	uint8_t request[REQUEST_HEADER + MAX_NAME], reply[MAX_REPLY];
	size_t size = encode(query, request);
	int64_t start = now_ms();
	int fd = dial(&daemon_socket, start + STALL_MS);

	if (fd >= 0)
		return decode(query, reply, exchange(fd, request, size, reply, start, STALL_MS), answer);
	// Avahi has no policy and multicasts whatever it is given.
	if ((fd == -EACCES || fd == -EPERM) && query->on_link)
		return ask_avahi(query, reply, answer);
#ifdef WITH_GO_RUNTIME
	if (fd == -ENOENT || fd == -ECONNREFUSED)
		return decode(query, reply, ask_go(request, size, reply), answer);
#endif
	return STATUS_UNAVAILABLE;
}
