package guard

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"
)

func TestPanicsAreCountedAndTheFirstAreLogged(t *testing.T) {
	var log bytes.Buffer
	slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))
	panics.Store(0)
	for range 2 * maxLogged {
		if Run("test", func() { panic("boom") }) {
			t.Fatal("a panic went unreported")
		}
	}
	if logged := strings.Count(log.String(), "panic=boom"); !Run("test", func() {}) || Panics() != 2*maxLogged || logged != maxLogged {
		t.Errorf("%d counted, %d logged", Panics(), logged)
	}
}
