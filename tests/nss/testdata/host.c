// host is a program that resolves through glibc, and notices what that does
// to it.
//
//	host MODE NAME [MODULE...]
//
// Each mode is a function below. A failed check ends it with status 1.
#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <netdb.h>
#include <nss.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/resource.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

enum { FORKS = 1000, THREADS = 64, LOOKUPS_PER_THREAD = 5, SMALL_STACK = 64 << 10, CHILD_PATIENCE_S = 60 };

static const char *name;
static char **modules;

static int lookup(int family, FILE *out)
{
	struct addrinfo hints = {.ai_family = family, .ai_socktype = SOCK_STREAM, .ai_flags = AI_CANONNAME}, *list;
	int error = getaddrinfo(name, NULL, &hints, &list);

	if (out)
		fputs(error == 0	    ? list->ai_canonname
		      : error == EAI_NONAME ? "EAI_NONAME"
		      : error == EAI_NODATA ? "EAI_NODATA"
		      : error == EAI_AGAIN  ? "EAI_AGAIN"
					    : gai_strerror(error),
		      out);
	if (error)
		return error;
	for (struct addrinfo *a = list; a && out; a = a->ai_next) {
		char text[NI_MAXHOST];
		CHECK(getnameinfo(a->ai_addr, a->ai_addrlen, text, sizeof text, NULL, 0, NI_NUMERICHOST) == 0);
		fprintf(out, " %s", text);
	}
	freeaddrinfo(list);
	return 0;
}

static void any(void) { lookup(AF_UNSPEC, stdout); }
static void ipv4(void) { lookup(AF_INET, stdout); }
static void ipv6(void) { lookup(AF_INET6, stdout); }

static int entries(const char *path)
{
	DIR *dir = opendir(path);
	int count = -2; // . and ..
	CHECK(dir);
	while (readdir(dir))
		count++;
	closedir(dir);
	return count;
}

// footprint prints what one lookup left behind.
static void footprint(void)
{
	struct rlimit limit;
	sigset_t mask;
	stack_t stack;

	CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
	limit.rlim_cur = 256;
	CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
	CHECK(sigemptyset(&mask) == 0 && sigprocmask(SIG_SETMASK, &mask, NULL) == 0);
	int before = entries("/proc/self/fd");
	printf("found=%d", lookup(AF_UNSPEC, NULL) == 0);
	printf(" threads=%d descriptors=%d handlers=", entries("/proc/self/task"), entries("/proc/self/fd") - before);
	for (int number = 1; number < 32; number++) {
		struct sigaction action;
		if (sigaction(number, NULL, &action) == 0 && action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN)
			printf("%s,", sigabbrev_np(number));
	}
	CHECK(sigprocmask(SIG_SETMASK, NULL, &mask) == 0 && sigisemptyset(&mask));
	CHECK(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == SS_DISABLE);
	CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0 && limit.rlim_cur == 256);
	printf(" unshare=%d", unshare(CLONE_NEWUSER) == 0);
}

// found_by_all asks each of the modules named or, with none, follows nsswitch.conf.
static int found_by_all(void)
{
	for (char **module = modules; *module; module++) {
		if (__nss_configure_lookup("hosts", *module) != 0 || lookup(AF_UNSPEC, NULL) != 0)
			return 0;
	}
	return *modules || lookup(AF_UNSPEC, NULL) == 0;
}

// in_child returns whether a forked child found the name.
static int in_child(void)
{
	int status;
	pid_t child = fork();

	CHECK(child >= 0);
	if (child == 0) {
		alarm(CHILD_PATIENCE_S);
		_exit(found_by_all());
	}
	CHECK(found_by_all());
	CHECK(waitpid(child, &status, 0) == child && WIFEXITED(status));
	return WEXITSTATUS(status);
}

static void fork_after_lookup(int count)
{
	int found = 0;
	CHECK(found_by_all());
	for (int i = 0; i < count; i++)
		found += in_child();
	printf("%d children found it", found);
}

static void one_fork(void) { fork_after_lookup(1); }
static void forks(void) { fork_after_lookup(FORKS); }

// early_fork forks when the module is loaded, but has had nothing to do.
static void early_fork(void)
{
	const char *wanted = name;
	name = "www.example.com";
	CHECK(lookup(AF_UNSPEC, NULL) != 0);
	name = wanted;
	printf("%d children found it", in_child());
}

static pthread_barrier_t barrier;

static void *resolve_often(void *unused)
{
	pthread_barrier_wait(&barrier);
	for (int i = 0; i < LOOKUPS_PER_THREAD; i++) {
		int error = lookup(AF_UNSPEC, NULL);
		if (error)
			errx(1, "lookup %d: %s", i, gai_strerror(error));
	}
	return unused;
}

static void threads(void)
{
	pthread_t ids[THREADS];
	pthread_attr_t attributes;

	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, SMALL_STACK);
	pthread_barrier_init(&barrier, NULL, THREADS);
	for (int i = 0; i < THREADS; i++)
		CHECK(pthread_create(&ids[i], &attributes, resolve_often, NULL) == 0);
	for (int i = 0; i < THREADS; i++)
		CHECK(pthread_join(ids[i], NULL) == 0);
	printf("%d lookups", THREADS * LOOKUPS_PER_THREAD);
}

static volatile sig_atomic_t alarms;

static void count_alarm(int number) { alarms += number == SIGALRM; }

// interrupted resolves under a hail of signals that restart no system call.
static void interrupted(void)
{
	struct itimerval often = {{0, 2000}, {0, 2000}}, never = {0};

	CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = count_alarm}, NULL) == 0);
	CHECK(setitimer(ITIMER_REAL, &often, NULL) == 0);
	any();
	CHECK(setitimer(ITIMER_REAL, &never, NULL) == 0 && alarms > 0);
}

static void *resolve_until_cancelled(void *unused)
{
	for (;; pthread_testcancel())
		lookup(AF_UNSPEC, NULL);
	return unused;
}

static void cancelled(void)
{
	pthread_t id;
	int before = entries("/proc/self/fd");

	CHECK(pthread_create(&id, NULL, resolve_until_cancelled, NULL) == 0);
	CHECK(getchar() == EOF); // the test says when
	CHECK(pthread_cancel(id) == 0 && pthread_join(id, NULL) == 0);
	printf("descriptors=%d", entries("/proc/self/fd") - before);
}

// awaits_signal blocks a signal only after the lookup: a thread of the module
// that had it unblocked would take it, and the process would die.
static void awaits_signal(void)
{
	sigset_t set;
	int number;

	CHECK(lookup(AF_UNSPEC, NULL) == 0);
	sigemptyset(&set);
	sigaddset(&set, SIGTERM);
	CHECK(sigprocmask(SIG_BLOCK, &set, NULL) == 0 && kill(getpid(), SIGTERM) == 0);
	CHECK(sigwait(&set, &number) == 0);
	printf("got %s", sigabbrev_np(number));
}

static void secure(void)
{
	CHECK(getauxval(AT_SECURE));
	ipv4();
}

int main(int argc, char **argv)
{
#define MODE(function) {#function, function}
	static const struct {
		const char *name;
		void (*run)(void);
	} modes[] = {
		MODE(any),     MODE(ipv4),	  MODE(ipv6),	   MODE(footprint),	MODE(forks),  MODE(early_fork),
		MODE(threads), MODE(interrupted), MODE(cancelled), MODE(awaits_signal), MODE(secure), MODE(one_fork),
	};

	CHECK(argc >= 3);
	modules = argv + 3;
	name = argv[2];
	for (size_t i = 0; i < sizeof modes / sizeof *modes; i++) {
		if (!strcmp(argv[1], modes[i].name)) {
			modes[i].run();
			return 0;
		}
	}
	return 2;
}
