/* lookup NAME any|ipv4 COUNT calls getaddrinfo COUNT times, and prints the
 * median time in microseconds and the number of addresses in the last result. */
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static double now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1e6 + t.tv_nsec / 1e3;
}

static int ascending(const void *a, const void *b) {
	double x = *(const double *)a, y = *(const double *)b;
	return (x > y) - (x < y);
}

int main(int argc, char **argv) {
	int count = argc == 4 ? atoi(argv[3]) : 0, addresses = 0;
	double *times = count > 0 ? calloc(count, sizeof *times) : NULL;
	if (!times)
		return 2;
	struct addrinfo hints = {.ai_family = strcmp(argv[2], "ipv4") ? AF_UNSPEC : AF_INET, .ai_socktype = SOCK_STREAM};
	for (int i = 0; i < count; i++) {
		struct addrinfo *list;
		double start = now();
		int failed = getaddrinfo(argv[1], NULL, &hints, &list);
		times[i] = now() - start;
		addresses = 0;
		if (failed)
			break;
		for (struct addrinfo *a = list; a; a = a->ai_next)
			addresses++;
		freeaddrinfo(list);
	}
	qsort(times, count, sizeof *times, ascending);
	printf("%f %d\n", times[count / 2], addresses);
	return 0;
}
