package lab

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// runLimit ends a command that hangs, so that its test can say so.
	runLimit = 3 * time.Minute
	// maxOutput is how much of each stream is kept; the oldest goes first.
	maxOutput = 16 << 20
	// maxLogged is how much of each stream a failed test shows.
	maxLogged = 8 << 10
)

// A Result describes a command that has ended.
type Result struct {
	Args           []string
	Stdout, Stderr string
	// Code is the exit status, or 128 plus the number of a fatal signal.
	Code    int
	Elapsed time.Duration
}

// String describes the result for a failure message.
func (r Result) String() string {
	return fmt.Sprintf("%s: exit status %d after %v\n%s%s",
		strings.Join(r.Args, " "), r.Code, r.Elapsed.Round(time.Millisecond), tail(r.Stdout), tail(r.Stderr))
}

// A Process is a command that runs in a host.
type Process struct {
	t              T
	cmd            *exec.Cmd
	stdout, stderr output
	done           chan struct{}
	elapsed        time.Duration // valid once done is closed
}

// Run runs a command to its end.
func (h *Host) Run(args ...string) Result {
	h.t.Helper()
	return h.RunCmd(h.Command(args...))
}

// MustRun runs a command that has to succeed and returns its standard output.
func (h *Host) MustRun(args ...string) string {
	h.t.Helper()
	result := h.Run(args...)
	if result.Code != 0 {
		h.t.Fatalf("%s: %v", h.Name, result)
	}
	return result.Stdout
}

// Start starts a command. It is killed when the test ends, and its output is
// shown if the test failed.
func (h *Host) Start(args ...string) *Process {
	h.t.Helper()
	return h.StartCmd(h.Command(args...))
}

// Command prepares a command for [Host.RunCmd] or [Host.StartCmd], so that the
// caller can set its environment, input or credentials. A program that the host
// lacks makes the test [Unavailable].
func (h *Host) Command(args ...string) *exec.Cmd {
	h.t.Helper()
	var path string
	if err := h.Do(func() (err error) {
		path, err = exec.LookPath(args[0])
		return err
	}); err != nil {
		Unavailable(h.t, "%v (is its package named in the call to lab.Main?) %s", err, os.Getenv(envFetchFail))
	}
	return &exec.Cmd{Path: path, Args: args, Env: os.Environ(), SysProcAttr: &syscall.SysProcAttr{}}
}

// RunCmd is [Host.Run] for a prepared command.
func (h *Host) RunCmd(cmd *exec.Cmd) Result {
	h.t.Helper()
	return h.launch(cmd).Wait()
}

// StartCmd is [Host.Start] for a prepared command.
func (h *Host) StartCmd(cmd *exec.Cmd) *Process {
	h.t.Helper()
	p := h.launch(cmd)
	h.t.Cleanup(func() {
		if result := p.Kill(); h.t.Failed() && result.Stdout+result.Stderr != "" {
			h.t.Logf("%s: %v", h.Name, result)
		}
	})
	return p
}

func (h *Host) launch(cmd *exec.Cmd) *Process {
	h.t.Helper()
	p := &Process{t: h.t, cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.stderr
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid = !cmd.SysProcAttr.Setsid // Either way, Kill reaches its children.
	cmd.WaitDelay = time.Second                       // A child that lingers may hold the pipes.
	start := time.Now()
	h.mustDo("start "+cmd.Path, cmd.Start)
	go func() {
		_ = cmd.Wait() // The status is in ProcessState.
		p.elapsed = time.Since(start)
		close(p.done)
	}()
	return p
}

// Pid returns the process's ID, which is the same in every host.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Stdout returns what the process has written to standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns what the process has written to standard error so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal os.Signal) { _ = p.cmd.Process.Signal(signal) }

// WaitFor waits until the process has written text to either stream.
func (p *Process) WaitFor(text string) {
	p.t.Helper()
	p.WaitUntil(fmt.Sprintf("write %q", text), func() bool { return strings.Contains(p.Stdout()+p.Stderr(), text) })
}

// WaitUntil is [Eventually], except that it fails at once if the process ends.
func (p *Process) WaitUntil(what string, done func() bool) {
	p.t.Helper()
	Eventually(p.t, p.cmd.Args[0]+" to "+what, func() bool {
		exited := p.Exited()
		if done() {
			return true
		}
		if exited {
			p.t.Fatalf("%s ended before it could %s", p.cmd.Args[0], what)
		}
		return false
	})
}

// Wait waits for the process to end.
func (p *Process) Wait() Result {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(runLimit):
		p.t.Fatalf("still running after %v: %v", runLimit, p.Kill())
	}
	return p.result()
}

// Stop sends SIGTERM and waits for the process to end.
func (p *Process) Stop() Result {
	p.t.Helper()
	p.Signal(unix.SIGTERM)
	return p.Wait()
}

// Kill ends the process and its children at once.
func (p *Process) Kill() Result {
	if !p.Exited() {
		_ = unix.Kill(-p.Pid(), unix.SIGKILL)
		p.Signal(unix.SIGKILL) // It may have left its group.
	}
	<-p.done
	return p.result()
}

func (p *Process) result() Result {
	return Result{
		Args: p.cmd.Args, Stdout: p.Stdout(), Stderr: p.Stderr(), Elapsed: p.elapsed,
		Code: exitCode(p.cmd.ProcessState.Sys().(syscall.WaitStatus)),
	}
}

// output is a stream that can be read while it is written.
type output struct {
	mu   sync.Mutex
	data bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.data.Next(max(0, o.data.Len()+len(p)-maxOutput))
	return o.data.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.data.String()
}

func tail(text string) string {
	if len(text) > maxLogged {
		return "[...]" + text[len(text)-maxLogged:]
	}
	return text
}
