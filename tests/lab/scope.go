package lab

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Patience is how long the lab waits for something that should happen at once.
// It is generous because tests share a few cores.
const Patience = 30 * time.Second

// T is the part of testing.TB that the lab needs. Programs get one from [Run].
type T interface {
	Helper()
	Cleanup(func())
	Failed() bool
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// Run is [Main] for a program that is not a test. It calls f inside the lab and
// exits, with status 1 if f failed. Whatever precedes Run happens three times.
func Run(f func(T), needs ...Packages) {
	if err := enter(needs); err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
		os.Exit(1)
	}
	if !Scope(f) {
		os.Exit(1)
	}
	os.Exit(0)
}

// Scope calls f, takes down what it set up, and reports whether it succeeded.
// It is a program's subtest.
func Scope(f func(T)) bool {
	var s scope
	var wg sync.WaitGroup
	wg.Go(func() { f(&s) }) // Fatalf ends the goroutine.
	wg.Wait()
	for _, cleanup := range slices.Backward(s.cleanups) {
		wg.Go(cleanup)
		wg.Wait()
	}
	return !s.Failed()
}

// scope is a T that reports on standard error.
type scope struct {
	failed   atomic.Bool
	mu       sync.Mutex
	cleanups []func()
}

func (*scope) Helper()        {}
func (s *scope) Failed() bool { return s.failed.Load() }

func (s *scope) Cleanup(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, f)
}

func (*scope) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (s *scope) Errorf(format string, args ...any) {
	s.failed.Store(true)
	s.Logf(format, args...)
}

func (s *scope) Fatalf(format string, args ...any) {
	s.Errorf(format, args...)
	runtime.Goexit()
}

// Skipf fails: a program that cannot do its work has not succeeded.
func (s *scope) Skipf(format string, args ...any) { s.Fatalf(format, args...) }

// Unavailable skips a test for want of something on this machine. Under
// CI=true it fails the test instead.
func Unavailable(t T, format string, args ...any) {
	t.Helper()
	if underCI() {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// Eventually polls until done reports true, and fails t after [Patience].
func Eventually(t T, what string, done func() bool) {
	t.Helper()
	if !Within(Patience, done) {
		t.Fatalf("waited %v for %s", Patience, what)
	}
}

// Within polls done for at most limit and reports whether it became true.
func Within(limit time.Duration, done func() bool) bool {
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

func must(t T, what string, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}
