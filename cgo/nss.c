// The entry points that glibc calls: which lookups a module takes, and how an
// answer is laid out in the caller's buffer.
#define _GNU_SOURCE
#include <errno.h>
#include <netdb.h>
#include <nss.h>
#include <pthread.h>
#include <stdalign.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "front.h"

#define PASTE(module, function) _nss_##module##_##function
#define SYMBOL(module, function) PASTE(module, function)
#define NSS(function) SYMBOL(MODULE, function)

// The caller's buffer, as far as it is still free, and its two error cells.
struct call {
	char *buffer;
	size_t size;
	int *errnop;
	int *h_errnop;
};

static enum nss_status report(struct call *call, enum nss_status status, int error, int h_error)
{
	*call->errnop = error;
	*call->h_errnop = h_error;
	return status;
}

static enum nss_status fail(struct call *call, enum status status)
{
	switch (status) {
	case STATUS_NOT_FOUND:
		return report(call, NSS_STATUS_NOTFOUND, ENOENT, HOST_NOT_FOUND);
	case STATUS_NO_DATA:
		return report(call, NSS_STATUS_NOTFOUND, ENOENT, NO_DATA);
	case STATUS_TRY_AGAIN:
		return report(call, NSS_STATUS_TRYAGAIN, EAGAIN, TRY_AGAIN);
	case STATUS_DECLINED:
		// Not NOTFOUND: [NOTFOUND=return] would keep the name from DNS.
		return report(call, NSS_STATUS_UNAVAIL, EINVAL, NO_RECOVERY);
	default:
		return report(call, NSS_STATUS_UNAVAIL, ETIMEDOUT, NO_RECOVERY);
	}
}

// glibc retries with a larger buffer only on exactly these three values.
static enum nss_status too_small(struct call *call)
{
	return report(call, NSS_STATUS_TRYAGAIN, ERANGE, NETDB_INTERNAL);
}

// take claims zeroed, pointer-aligned space, or returns NULL.
static void *take(struct call *call, size_t size)
{
	size_t padding = -(uintptr_t)call->buffer % alignof(void *);
	if (call->size < padding || call->size - padding < size)
		return NULL;
	char *start = call->buffer + padding;
	call->buffer = start + size;
	call->size -= padding + size;
	return memset(start, 0, size);
}

static char *take_string(struct call *call, const char *text, size_t length)
{
	char *copy = take(call, length + 1);
	return copy ? memcpy(copy, text, length) : NULL;
}

static size_t length_without_final_dot(const char *name)
{
	size_t length = strlen(name);
	return length > 0 && name[length - 1] == '.' ? length - 1 : length;
}

// takes_name declines only what no policy could send to the link; the daemon
// judges the rest.
static bool takes_name(struct query *query)
{
	static const char local[] = ".local";
	const size_t suffix = sizeof local - 1;
	const char *name = query->name;
	size_t length = length_without_final_dot(name), dots = 0;

	if (length == 0 || length >= MAX_NAME)
		return false;
	for (size_t i = 0; i < length; i++) {
		// Not a space: real devices have them in their names.
		if ((unsigned char)name[i] < ' ' || name[i] == 0x7f)
			return false;
		dots += name[i] == '.';
	}
	query->on_link = length > suffix && strncasecmp(name + length - suffix, local, suffix) == 0;
	if (MINIMAL)
		return query->on_link && dots == 1;
	return query->on_link || access("/etc/mdns.allow", F_OK) == 0;
}

static bool takes_address(struct query *query)
{
	query->on_link = is_link_local(query->family, query->address);
	return query->on_link || !MINIMAL;
}

static bool takes_family(int family)
{
	return (family == AF_INET || family == AF_INET6) && (ONLY_FAMILY == AF_UNSPEC || ONLY_FAMILY == family);
}

// resolve leaves errno as it was, and holds off pthread_cancel, which would
// otherwise leak the socket.
static enum status resolve(struct query query, struct answer *answer)
{
	int saved_errno = errno, cancel_state;
	enum status status = STATUS_DECLINED;

	if (query.name ? takes_name(&query) : takes_address(&query)) {
		pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
		status = ask(&query, answer);
		pthread_setcancelstate(cancel_state, NULL);
	}
	errno = saved_errno;
	return status;
}

// pack_hostent lists the name asked as an alias when a CNAME led elsewhere.
static enum nss_status pack_hostent(struct call *call, const struct answer *answer, const char *asked,
				    struct hostent *host, int32_t *ttlp)
{
	int family = answer->addresses[0].family;
	size_t size = address_size(family), name_length = strlen(answer->name);
	size_t asked_length = length_without_final_dot(asked);
	char **aliases = take(call, 2 * sizeof *aliases);
	char **list = take(call, (answer->count + 1) * sizeof *list);
	char *addresses = take(call, answer->count * size);
	char *name = take_string(call, answer->name, name_length);

	if (!aliases || !list || !addresses || !name)
		return too_small(call);
	if (asked_length != name_length || strncasecmp(asked, name, name_length) != 0) {
		aliases[0] = take_string(call, asked, asked_length);
		if (!aliases[0])
			return too_small(call);
	}
	for (size_t i = 0; i < answer->count; i++)
		list[i] = memcpy(addresses + i * size, answer->addresses[i].bytes, size);
	*host = (struct hostent){
		.h_name = name,
		.h_aliases = aliases,
		.h_addrtype = family,
		.h_length = (int)size,
		.h_addr_list = list,
	};
	if (ttlp)
		*ttlp = answer->ttl;
	return NSS_STATUS_SUCCESS;
}

enum nss_status NSS(gethostbyname4_r)(const char *name, struct gaih_addrtuple **pat, char *buffer, size_t size,
				      int *errnop, int *h_errnop, int32_t *ttlp)
{
	struct call call = {buffer, size, errnop, h_errnop};
	struct answer answer;
	enum status status = resolve((struct query){.name = name, .family = ONLY_FAMILY}, &answer);
	if (status != STATUS_FOUND)
		return fail(&call, status);

	struct gaih_addrtuple *tuples = take(&call, answer.count * sizeof *tuples);
	char *canonical = take_string(&call, answer.name, strlen(answer.name));
	if (!tuples || !canonical)
		return too_small(&call);
	for (size_t i = 0; i < answer.count; i++) {
		tuples[i].next = i + 1 < answer.count ? &tuples[i + 1] : NULL;
		tuples[i].name = canonical;
		tuples[i].family = answer.addresses[i].family;
		tuples[i].scopeid = answer.addresses[i].scope;
		memcpy(tuples[i].addr, answer.addresses[i].bytes, address_size(tuples[i].family));
	}
	// getaddrinfo before glibc 2.36, and nscd before 2.37, pass a tuple of
	// their own and read the first result from it.
	if (*pat)
		**pat = tuples[0];
	else
		*pat = tuples;
	if (ttlp)
		*ttlp = answer.ttl;
	return NSS_STATUS_SUCCESS;
}

enum nss_status NSS(gethostbyname3_r)(const char *name, int family, struct hostent *host, char *buffer, size_t size,
				      int *errnop, int *h_errnop, int32_t *ttlp, char **canonp)
{
	struct call call = {buffer, size, errnop, h_errnop};
	struct answer answer;

	if (family == AF_UNSPEC)
		family = ONLY_FAMILY == AF_INET6 ? AF_INET6 : AF_INET;
	if (!takes_family(family))
		return fail(&call, STATUS_DECLINED);
	enum status status = resolve((struct query){.name = name, .family = family, .no_scope = family == AF_INET6}, &answer);
	if (status != STATUS_FOUND)
		return fail(&call, status);

	enum nss_status packed = pack_hostent(&call, &answer, name, host, ttlp);
	if (packed == NSS_STATUS_SUCCESS && canonp)
		*canonp = host->h_name;
	return packed;
}

enum nss_status NSS(gethostbyname2_r)(const char *name, int family, struct hostent *host, char *buffer, size_t size,
				      int *errnop, int *h_errnop)
{
	return NSS(gethostbyname3_r)(name, family, host, buffer, size, errnop, h_errnop, NULL, NULL);
}

enum nss_status NSS(gethostbyname_r)(const char *name, struct hostent *host, char *buffer, size_t size, int *errnop,
				     int *h_errnop)
{
	return NSS(gethostbyname3_r)(name, AF_UNSPEC, host, buffer, size, errnop, h_errnop, NULL, NULL);
}

enum nss_status NSS(gethostbyaddr2_r)(const void *address, socklen_t length, int family, struct hostent *host,
				      char *buffer, size_t size, int *errnop, int *h_errnop, int32_t *ttlp)
{
	struct call call = {buffer, size, errnop, h_errnop};
	struct answer answer;

	if (!takes_family(family) || length < address_size(family))
		return fail(&call, STATUS_DECLINED);
	enum status status = resolve((struct query){.address = address, .family = family}, &answer);
	if (status != STATUS_FOUND)
		return fail(&call, status);

	answer.count = 1;
	answer.addresses[0].family = family;
	memcpy(answer.addresses[0].bytes, address, address_size(family));
	return pack_hostent(&call, &answer, answer.name, host, ttlp);
}

enum nss_status NSS(gethostbyaddr_r)(const void *address, socklen_t length, int family, struct hostent *host,
				     char *buffer, size_t size, int *errnop, int *h_errnop)
{
	return NSS(gethostbyaddr2_r)(address, length, family, host, buffer, size, errnop, h_errnop, NULL);
}
