// Package textpages takes the program's own code and constants out of its resident set.
//
// Starting touches most of the file: every package's initialisation, the command line
// and the configuration. Little of that is needed again, but the kernel counts a mapped
// page as in use, and keeps it longer than one that is only in the page cache.
package textpages

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

type mapping struct{ start, end uintptr }

// Release unmaps the pages. Those still needed come back from the page cache, at the
// price of one minor fault.
func Release() error {
	smaps, err := os.Open("/proc/self/smaps")
	if err != nil {
		return err
	}
	defer smaps.Close()
	for _, m := range unchanged(smaps) {
		if _, _, errno := unix.Syscall(unix.SYS_MADVISE, m.start, m.end-m.start, unix.MADV_DONTNEED); errno != 0 {
			return os.NewSyscallError("madvise", errno)
		}
	}
	return nil
}

// unchanged lists the read-only mappings that equal their file. One that was written
// to, by the relocations of a position-independent build or by a debugger, has
// anonymous pages, which would be lost.
func unchanged(smaps io.Reader) (found []mapping) {
	var m mapping
	var isReadOnlyFile bool
	for lines := bufio.NewScanner(smaps); lines.Scan(); {
		words := strings.Fields(lines.Text())
		switch {
		case len(words) < 2:
		case !strings.HasSuffix(words[0], ":"):
			_, err := fmt.Sscanf(words[0], "%x-%x", &m.start, &m.end)
			isReadOnlyFile = err == nil && (words[1] == "r-xp" || words[1] == "r--p") && len(words) > 5 && words[5][0] == '/'
		case words[0] == "Anonymous:" && words[1] == "0" && isReadOnlyFile:
			found = append(found, m)
		}
	}
	return found
}
