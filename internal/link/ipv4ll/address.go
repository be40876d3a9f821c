package ipv4ll

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/textfile"
)

// StateDir has a file for each link, with the address that it had last.
const StateDir = "/var/lib/dotlocal-ipv4ll"

const (
	storeVersion = 1
	maxStoreSize = 4096
	// choices leaves out the first and the last 256 addresses (section 2.1).
	choices = 254 * 256
)

// newSequence returns the source of an interface's candidates, which is the same at
// every start and differs from every other interface's (section 2.1).
func newSequence(mac inet.MAC) *rand.ChaCha8 {
	var seed [32]byte
	copy(seed[:], mac[:])
	return rand.NewChaCha8(seed)
}

func nextAddr(sequence *rand.ChaCha8) netip.Addr {
	n := 256 + sequence.Uint64()%choices
	return netip.AddrFrom4([4]byte{169, 254, byte(n >> 8), byte(n)})
}

func isChoice(addr netip.Addr) bool {
	return addr.Is4() && addr.IsLinkLocalUnicast() && addr.As4()[2] != 0 && addr.As4()[2] != 255
}

type stored struct {
	Version int        `json:"version"`
	Address netip.Addr `json:"address"`
}

// load reads what save wrote. No file is no error.
func load(path string) (netip.Addr, error) {
	text, err := textfile.Read(path, maxStoreSize)
	if errors.Is(err, fs.ErrNotExist) {
		return netip.Addr{}, nil
	} else if err != nil {
		return netip.Addr{}, err
	}
	var s stored
	switch err := json.Unmarshal([]byte(text), &s); {
	case err != nil:
		return netip.Addr{}, fmt.Errorf("%s: %w", path, err)
	case s.Version != storeVersion:
		return netip.Addr{}, fmt.Errorf("%s: version %d is not known", path, s.Version)
	case !isChoice(s.Address):
		return netip.Addr{}, fmt.Errorf("%s: the address is not one from 169.254.1.0 to 169.254.254.255", path)
	}
	return s.Address, nil
}

// save replaces the file whole, or not at all.
func save(path string, addr netip.Addr) error {
	data, err := json.Marshal(stored{storeVersion, addr})
	if err == nil {
		err = os.MkdirAll(filepath.Dir(path), 0o755)
	}
	if err != nil {
		return err
	}
	return renameio.WriteFile(path, append(data, '\n'), 0o644, renameio.WithTempDir(filepath.Dir(path)), renameio.IgnoreUmask())
}
