package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// The lab is three runs of one executable: the outer process fetches packages
// and makes the namespaces, process 1 mounts and reaps, and its child does the
// work. These variables are how the later runs learn their part.
const (
	envOuterNet  = "DOTLOCAL_LAB_OUTER_NET" // the machine's network namespace
	envCache     = "DOTLOCAL_LAB_CACHE"     // overrides the cache directory
	envLayers    = "DOTLOCAL_LAB_LAYERS"    // unpacked packages to overlay, colon-separated
	envRootless  = "DOTLOCAL_LAB_ROOTLESS"  // set when root is only a user namespace's
	envFetchFail = "DOTLOCAL_LAB_NO_PEERS"  // why packages are missing
)

// errNoNamespaces means that the kernel would not give this user a lab.
var errNoNamespaces = errors.New("cannot make namespaces (run as root, or allow unprivileged user namespaces)")

// Main runs a package's tests inside the lab and exits. Call it from TestMain,
// naming the Debian packages that the tests run, if any.
//
// Where namespaces are not to be had, no test runs: Main says so and succeeds,
// or fails under CI=true. See also [MainOrPure].
func Main(m interface{ Run() int }, needs ...Packages) { runEntered(m, enter(needs)) }

// runEntered runs the tests unless err kept the process out of the lab, and exits.
func runEntered(m interface{ Run() int }, err error) {
	switch {
	case err == nil:
		os.Exit(m.Run())
	case errors.Is(err, errNoNamespaces) && !underCI():
		fmt.Println("SKIP: lab:", err)
		os.Exit(0)
	default:
		fmt.Fprintln(os.Stderr, "lab:", err)
		os.Exit(1)
	}
}

// Rootless reports whether the lab's root is an ordinary user outside it. No
// other user exists then, so a test that changes user must call [Unavailable].
func Rootless() bool { return os.Getenv(envRootless) != "" }

func underCI() bool { return os.Getenv("CI") == "true" }

// inside reports whether this process has left the machine's network.
func inside() bool {
	outer := os.Getenv(envOuterNet)
	current, err := os.Readlink("/proc/thread-self/ns/net")
	return outer != "" && err == nil && current != outer
}

// enter returns nil only in the process that is to do the work.
func enter(needs []Packages) error {
	if inside() && os.Getpid() != 1 {
		return nil
	}
	var status syscall.WaitStatus
	var err error
	if inside() {
		status, err = runAsInit()
	} else {
		status, err = runOutside(needs)
	}
	if err != nil {
		return err
	}
	// Not os.Exit, in which the race detector sleeps for a second.
	syscall.Exit(exitCode(status))
	return nil
}

func runOutside(needs []Packages) (syscall.WaitStatus, error) {
	network, err := os.Readlink("/proc/thread-self/ns/net")
	if err != nil {
		return 0, fmt.Errorf("%w: %w", errNoNamespaces, err)
	}
	cmd, err := rerun()
	if err != nil {
		return 0, err
	}
	cmd.Env = append(cmd.Env, envOuterNet+"="+network, "PATH="+os.Getenv("PATH")+":/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin")
	cmd.Env = append(cmd.Env, fetchAll(needs)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID | unix.CLONE_NEWUTS,
		Pdeathsig:  unix.SIGKILL,
	}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= unix.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
		cmd.Env = append(cmd.Env, envRootless+"=1")
	}
	runtime.LockOSThread() // Pdeathsig fires when the parent thread ends.
	if err := cmd.Start(); err != nil {
		return 0, fmt.Errorf("%w: %w", errNoNamespaces, err)
	}
	return supervise(cmd.Process)
}

func runAsInit() (syscall.WaitStatus, error) {
	cmd, err := rerun()
	if err != nil {
		return 0, err
	}
	if err := prepareLab(); err != nil {
		if Rootless() && errors.Is(err, os.ErrPermission) {
			// Ubuntu grants the namespace, but no capability in it.
			err = fmt.Errorf("%w: %w", errNoNamespaces, err)
		}
		return 0, err
	}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	return supervise(cmd.Process)
}

// rerun returns a command that starts this program again as it was started.
func rerun() (*exec.Cmd, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return &exec.Cmd{Path: self, Args: os.Args, Env: os.Environ(), Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}, nil
}

// supervise passes signals on to child and reaps orphans until child ends.
func supervise(child *os.Process) (syscall.WaitStatus, error) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGQUIT)
	go func() {
		for s := range signals {
			_ = child.Signal(s)
		}
	}()
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, 0, nil)
		if pid == child.Pid || err != nil && !errors.Is(err, unix.EINTR) {
			return status, err
		}
	}
}

// exitCode is the status as a shell would report it.
func exitCode(status syscall.WaitStatus) int {
	if status.Signaled() {
		return 128 + int(status.Signal())
	}
	return status.ExitStatus()
}
