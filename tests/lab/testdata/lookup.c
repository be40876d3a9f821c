/* lookup FAMILY NAME: prints what getaddrinfo makes of NAME, as JSON. FAMILY is
 * 0, 4 or 6. Built against glibc and against musl. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netdb.h>
#include <stdio.h>
#include <time.h>

static long long nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static const char *error_name(int error) {
    switch (error) {
    case 0:
        return "";
    case EAI_NONAME:
        return "EAI_NONAME";
#ifdef EAI_NODATA
    case EAI_NODATA:
        return "EAI_NODATA";
#endif
    default:
        return gai_strerror(error);
    }
}

static void print_address(const struct sockaddr *address) {
    char text[INET6_ADDRSTRLEN];
    if (address->sa_family == AF_INET) {
        printf("\"%s\"", inet_ntop(AF_INET, &((const struct sockaddr_in *)address)->sin_addr, text, sizeof text));
        return;
    }
    const struct sockaddr_in6 *six = (const struct sockaddr_in6 *)address;
    inet_ntop(AF_INET6, &six->sin6_addr, text, sizeof text);
    if (six->sin6_scope_id != 0)
        printf("\"%s%%%u\"", text, (unsigned)six->sin6_scope_id);
    else
        printf("\"%s\"", text);
}

int main(int argc, char **argv) {
    if (argc != 3)
        return 2;
    int family = argv[1][0] == '4' ? AF_INET : argv[1][0] == '6' ? AF_INET6 : AF_UNSPEC;
    struct addrinfo hints = {.ai_family = family, .ai_socktype = SOCK_STREAM}, *list = NULL;

    long long start = nanoseconds();
    int error = getaddrinfo(argv[2], NULL, &hints, &list);
    printf("{\"Elapsed\": %lld, \"Error\": \"%s\", \"Addrs\": [", nanoseconds() - start, error_name(error));
    for (const struct addrinfo *entry = error ? NULL : list; entry != NULL; entry = entry->ai_next) {
        print_address(entry->ai_addr);
        if (entry->ai_next != NULL)
            printf(", ");
    }
    printf("]}\n");
    return 0;
}
