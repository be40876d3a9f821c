// probe calls a module's entry points directly, as glibc does.
//
//	probe DIRECTORY MODULE STEP...
//
// A step ENTRY=SUBJECT makes one call and prints one line; see call() for the
// entries. These words change the steps after them:
//
//	confine     drop all capabilities, so that file modes bind root too
//	sweep       also try every small buffer size, aligned and not
//	repeat=N    make each call N times
//	size=N      pass a buffer of N bytes
//	foreign     the module is not ours, and may change errno
//
// Any breach of the calling convention ends the program with status 1.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dlfcn.h>
#include <errno.h>
#include <linux/capability.h>
#include <netdb.h>
#include <nss.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

enum { DIRT = 0xa5, ROOMY = 16384, UNTOUCHED = -77 };

static void *library;
static const char *module;
static char *buffer;
static size_t size;
static FILE *out;
static bool foreign;

static void check_inside(const void *p, size_t length, size_t alignment)
{
	CHECK((const char *)p >= buffer && (const char *)p + length <= buffer + size);
	CHECK((uintptr_t)p % alignment == 0);
}

static void print_name(const char *key, const char *name)
{
	check_inside(name, 1, 1);
	check_inside(name, strlen(name) + 1, 1);
	CHECK(*name);
	for (const char *c = name; *c; c++)
		CHECK((unsigned char)*c >= ' ');
	fprintf(out, " %s=%s", key, name);
}

static void print_address(int family, const void *address, uint32_t scope)
{
	char text[INET6_ADDRSTRLEN];
	CHECK(inet_ntop(family, address, text, sizeof text));
	fprintf(out, scope ? " %s%%%u" : " %s", text, scope);
}

static void print_hostent(const struct hostent *host)
{
	print_name("name", host->h_name);
	for (char **alias = host->h_aliases; check_inside(alias, sizeof *alias, sizeof *alias), *alias; alias++)
		print_name("alias", *alias);
	CHECK(host->h_length == (host->h_addrtype == AF_INET ? 4 : 16));
	CHECK(host->h_addr_list[0]);
	for (char **entry = host->h_addr_list; check_inside(entry, sizeof *entry, sizeof *entry), *entry; entry++) {
		check_inside(*entry, host->h_length, 4);
		print_address(host->h_addrtype, *entry, 0);
	}
}

static void print_tuples(const struct gaih_addrtuple *first, bool preset)
{
	print_name("name", first->name);
	for (const struct gaih_addrtuple *tuple = first; tuple; tuple = tuple->next) {
		if (tuple != first || !preset)
			check_inside(tuple, sizeof *tuple, sizeof(void *));
		print_address(tuple->family, tuple->addr, tuple->scopeid);
	}
}

static void *entry_point(const char *function)
{
	char symbol[64];
	snprintf(symbol, sizeof symbol, "_nss_%s_gethostby%s_r", module, function);
	void *address = dlsym(library, symbol);
	CHECK(address);
	return address;
}

#define CALL(function, ...) ((nss_gethostby##function##_r *)entry_point(#function))(__VA_ARGS__)

// call takes name, name2, name3, name4, name4-preset, addr or addr2. The second
// and third end in /4 or /6.
static void call(const char *entry, const char *subject)
{
	struct hostent host;
	struct gaih_addrtuple own, dirty, *tuples = NULL;
	char *canonical = NULL;
	int32_t ttl = UNTOUCHED;
	int error = UNTOUCHED, h_error = UNTOUCHED;
	int family = strstr(entry, "/6") || strchr(subject, ':') ? AF_INET6 : AF_INET;
	bool preset = !strcmp(entry, "name4-preset");
	enum nss_status status;

	memset(&host, DIRT, sizeof host);
	memset(&own, DIRT, sizeof own);
	memset(&dirty, DIRT, sizeof dirty);
	errno = UNTOUCHED;
	if (!strncmp(entry, "name4", 5)) {
		tuples = preset ? &own : NULL;
		status = CALL(name4, subject, &tuples, buffer, size, &error, &h_error, &ttl);
		CHECK(!preset || tuples == &own);
		if (status != NSS_STATUS_SUCCESS)
			CHECK((preset || !tuples) && !memcmp(&own, &dirty, sizeof own));
	} else if (!strncmp(entry, "name3", 5)) {
		status = CALL(name3, subject, family, &host, buffer, size, &error, &h_error, &ttl, &canonical);
	} else if (!strncmp(entry, "name2", 5)) {
		status = CALL(name2, subject, family, &host, buffer, size, &error, &h_error);
	} else if (!strcmp(entry, "name")) {
		status = CALL(name, subject, &host, buffer, size, &error, &h_error);
	} else {
		socklen_t length = family == AF_INET ? 4 : 16;
		void *address = malloc(length);
		CHECK(inet_pton(family, subject, address) == 1);
		status = !strcmp(entry, "addr")
				 ? CALL(addr, address, length, family, &host, buffer, size, &error, &h_error)
				 : CALL(addr2, address, length, family, &host, buffer, size, &error, &h_error, &ttl);
		free(address);
	}

	if (status != NSS_STATUS_SUCCESS) {
		static const char *statuses[] = {"TRYAGAIN", "UNAVAIL", "NOTFOUND"};
		static const char *h_errors[] = {"NETDB_INTERNAL", "0", "HOST_NOT_FOUND", "TRY_AGAIN", "NO_RECOVERY", "NO_DATA"};
		CHECK(status >= -2 && status <= 0 && h_error >= -1 && h_error <= 4 && error > 0);
		fprintf(out, "%s %s %s", statuses[status + 2], strerrorname_np(error), h_errors[h_error + 1]);
		return;
	}
	CHECK(error == UNTOUCHED && h_error == UNTOUCHED);
	CHECK(errno == UNTOUCHED || foreign);
	fprintf(out, "SUCCESS");
	if (tuples)
		print_tuples(tuples, preset);
	else
		print_hostent(&host);
	if (canonical)
		print_name("canon", canonical);
	if (ttl != UNTOUCHED) {
		CHECK(ttl >= 0);
		fprintf(out, " ttl=%d", ttl);
	}
}

// describe makes a call with a dirty buffer. A sanitizer sees the byte after
// its end; without one, a margin of dirt shows a stray write.
static char *describe(const char *entry, const char *subject, size_t offset, size_t length)
{
#ifdef __SANITIZE_ADDRESS__
	size_t total = offset + length;
#else
	size_t total = offset + length + 64;
#endif
	char *block = memset(malloc(total), DIRT, total), *text;
	size_t text_size;

	buffer = block + offset;
	size = length;
	out = open_memstream(&text, &text_size);
	call(entry, subject);
	fclose(out);
	for (size_t i = 0; i < total; i++)
		CHECK((i >= offset && i < offset + length) || (unsigned char)block[i] == DIRT);
	free(block);
	return text;
}

// sweep checks that each buffer gives the whole answer or asks for more, from
// size 0 until 16 sizes in a row have been enough.
static void sweep(const char *entry, const char *subject, const char *want)
{
	// No padding, the most, and the least.
	static const size_t offsets[] = {0, 1, sizeof(void *) - 1};

	for (size_t i = 0; i < sizeof offsets / sizeof *offsets; i++) {
		for (size_t length = 0, enough = 0; enough < 16; length++) {
			char *got = describe(entry, subject, offsets[i], length);
			if (!strcmp(got, want))
				enough++;
			else
				CHECK(enough == 0 && length < 1024 && !strcmp(got, "TRYAGAIN ERANGE NETDB_INTERNAL"));
			free(got);
		}
	}
}

int main(int argc, char **argv)
{
	char path[4096];
	bool sweeping = false;
	int repeat = 1, length = ROOMY;

	CHECK(argc > 3);
	module = argv[2];
	snprintf(path, sizeof path, "%s/libnss_%s.so.2", argv[1], module);
	library = dlopen(path, RTLD_NOW);
	CHECK(library);
	for (int i = 3; i < argc; i++) {
		char *subject = argv[i], *entry = strsep(&subject, "=");
		if (!strcmp(entry, "confine")) {
			struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
			struct __user_cap_data_struct none[2] = {0};
			CHECK(syscall(SYS_capset, &header, none) == 0);
		} else if (!strcmp(entry, "sweep")) {
			sweeping = true;
		} else if (!strcmp(entry, "foreign")) {
			foreign = true;
		} else if (!strcmp(entry, "size")) {
			length = atoi(subject);
		} else if (!strcmp(entry, "repeat")) {
			repeat = atoi(subject);
		} else {
			for (int n = 0; n < repeat; n++) {
				char *text = describe(entry, subject, 0, length);
				puts(text);
				if (sweeping)
					sweep(entry, subject, text);
				free(text);
			}
		}
	}
	return 0;
}
