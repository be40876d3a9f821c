// The way into Go, for libnss_mdns.so.2 alone. The runtime takes liberties
// with the process that it starts in; this file puts off the start, and takes
// back what it can.
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/auxv.h>
#include <sys/resource.h>
#include <unistd.h>

#include "_cgo_export.h"
#include "front.h"

// Go reserves over 1 GB of address space, each thread adds a stack and an
// arena, and the process is aborted when any of that fails.
#define MIN_ADDRESS_SPACE ((uint64_t)8 << 30)

// late-start.ld moves this library's constructors, Go's among them, out of the
// loader's sight and between these symbols. Linked without that script, the
// list is empty and the loader has run them.
typedef void constructor(int argc, char **argv, char **envp);
extern constructor *const late_constructors[] __attribute__((weak));
extern constructor *const late_constructors_end[] __attribute__((weak));

// The process in which the runtime started: 0 before, and -1 in its children,
// which inherit none of the runtime's threads and so would hang in it.
static _Atomic pid_t owner;

static sigset_t host_mask;
static struct sigaction host_sigpipe, host_sigurg;
static struct rlimit host_file_limit;

// The process ID alone would not do: a new PID namespace can repeat it.
static void disown(void)
{
	owner = -1;
}

__attribute__((constructor(101))) static void before_go(void)
{
	sigset_t all;

	owner = getpid();
	pthread_atfork(NULL, NULL, disown);
	getrlimit(RLIMIT_NOFILE, &host_file_limit);
	sigaction(SIGPIPE, NULL, &host_sigpipe);
	sigaction(SIGURG, NULL, &host_sigurg);
	// Go's threads inherit this mask, and so leave the host's signals to it.
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &host_mask);
}

// Go's own object file is linked first, so this runs after its constructor.
// Its SIGURG handler would swallow the host's signals, with which a host
// written in Go preempts goroutines. The handlers for faults pass on what is
// not theirs, and stay.
__attribute__((constructor)) static void after_go(void)
{
	sigaction(SIGPIPE, &host_sigpipe, NULL);
	sigaction(SIGURG, &host_sigurg, NULL);
	pthread_sigmask(SIG_SETMASK, &host_mask, NULL);
}

// Go's syscall package raises the limit, which breaks hosts that use select.
__attribute__((visibility("hidden"))) void restore_file_limit(void)
{
	setrlimit(RLIMIT_NOFILE, &host_file_limit);
}

// start_go shows the runtime a process of our making (arguments, environment
// and auxiliary vector, laid out as by the kernel), so that GODEBUG,
// GOMEMLIMIT and the like cannot reach it, least of all in a setuid program.
static void start_go(void)
{
	static const unsigned long wanted[] = {AT_PAGESZ, AT_HWCAP, AT_HWCAP2, AT_SECURE, AT_SYSINFO_EHDR};
	enum { ENVP = 2, AUXV = 5, PAIRS = sizeof wanted / sizeof *wanted };
	static char *process[AUXV + 2 * (PAIRS + 1)] = {
		"libnss_mdns", NULL, "GOMAXPROCS=1", "GODEBUG=asyncpreemptoff=1", NULL,
	};

	for (size_t i = 0; i < PAIRS; i++) {
		process[AUXV + 2 * i] = (char *)wanted[i];
		process[AUXV + 2 * i + 1] = (char *)getauxval(wanted[i]);
	}
	for (constructor *const *run = late_constructors; run != late_constructors_end; run++)
		(*run)(1, process, process + ENVP);
}

static bool has_room(int resource)
{
	struct rlimit limit;
	return getrlimit(resource, &limit) == 0 &&
	       (limit.rlim_cur == RLIM_INFINITY || (uint64_t)limit.rlim_cur / MIN_ADDRESS_SPACE > 0);
}

// Threads enter Go one at a time: the runtime makes room for one newcomer at a
// time, and would have the others spin, starving the thread they wait for.
static pthread_mutex_t entrance = PTHREAD_MUTEX_INITIALIZER;

__attribute__((visibility("hidden"))) void free_entrance(void)
{
	pthread_mutex_unlock(&entrance);
}

struct job {
	uint8_t *request, *reply;
	size_t request_size, reply_size;
};

static void *run_job(void *argument)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	struct job *job = argument;

	pthread_once(&once, start_go);
	pthread_mutex_lock(&entrance);
	job->reply_size = dotlocalAnswer(job->request, job->request_size, job->reply, MAX_REPLY);
	return NULL;
}

// Go is entered on a thread of its own, because it changes the signal mask and
// signal stack of a thread that calls it, for the rest of that thread's life.
size_t ask_go(uint8_t *request, size_t size, uint8_t reply[MAX_REPLY])
{
	struct job job = {.request = request, .request_size = size, .reply = reply};
	pid_t started_in = owner;
	sigset_t all, mask;
	pthread_t thread;

	if (started_in ? started_in != getpid() : !has_room(RLIMIT_AS) || !has_room(RLIMIT_DATA))
		return 0;
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &mask);
	int error = pthread_create(&thread, NULL, run_job, &job);
	pthread_sigmask(SIG_SETMASK, &mask, NULL);
	if (error == 0)
		pthread_join(thread, NULL);
	return job.reply_size;
}
