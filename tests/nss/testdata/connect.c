// connect is a client that tries only the first address of a name, and prints it.
//
//	connect any|addrconfig|ipv4|mapped|legacy NAME PORT
//
// legacy asks gethostbyname2 for IPv6 and then for IPv4, as getent does.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <netdb.h>
#include <stdio.h>
#include <string.h>

int main(int argc, char **argv)
{
	struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *first;
	char text[NI_MAXHOST];

	if (argc != 4)
		return 2;
	const char *mode = argv[1], *name = argv[2];
	if (!strcmp(mode, "addrconfig")) {
		hints.ai_flags = AI_ADDRCONFIG;
	} else if (!strcmp(mode, "ipv4")) {
		hints.ai_family = AF_INET;
	} else if (!strcmp(mode, "mapped")) {
		hints.ai_family = AF_INET6;
		hints.ai_flags = AI_V4MAPPED;
	} else if (!strcmp(mode, "legacy")) {
		struct hostent *host = gethostbyname2(name, AF_INET6);
		if (!host && !(host = gethostbyname2(name, AF_INET)))
			errx(1, "%s", hstrerror(h_errno));
		name = inet_ntop(host->h_addrtype, host->h_addr_list[0], text, sizeof text);
	}
	int error = getaddrinfo(name, argv[3], &hints, &first);
	if (error || (error = getnameinfo(first->ai_addr, first->ai_addrlen, text, sizeof text, NULL, 0, NI_NUMERICHOST)))
		errx(1, "%s", gai_strerror(error));
	if (connect(socket(first->ai_family, SOCK_STREAM, 0), first->ai_addr, first->ai_addrlen) != 0)
		err(1, "%s", text);
	fputs(text, stdout);
	return 0;
}
