package daemon

import (
	"log/slog"
	"maps"
	"slices"
	"strings"
)

// warn logs err unless it is what was last logged about the topic.
func (d *daemon) warn(topic, message string, err error) {
	if err == nil {
		delete(d.warnings, topic)
	} else if text := err.Error(); d.warnings[topic] != text {
		d.warnings[topic] = text
		slog.Warn(message, "error", text)
	}
}

func (d *daemon) warningsLocked() []string {
	warnings := []string{}
	if d.fallback != nil {
		warnings = append(warnings, d.fallback.String())
	}
	for _, topic := range slices.Sorted(maps.Keys(d.warnings)) {
		warnings = append(warnings, strings.Split(d.warnings[topic], "\n")...)
	}
	return warnings
}
