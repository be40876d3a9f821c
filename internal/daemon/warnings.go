package daemon

import (
	"log/slog"
	"maps"
	"slices"
	"strings"
)

// complain logs err unless it is what was last logged about the topic.
func (d *daemon) complain(topic, message string, err error) {
	if err == nil {
		delete(d.complaints, topic)
	} else if text := err.Error(); d.complaints[topic] != text {
		d.complaints[topic] = text
		slog.Warn(message, "error", text)
	}
}

func (d *daemon) warningsLocked() []string {
	warnings := []string{}
	if d.fallback != nil {
		warnings = append(warnings, d.fallback.String())
	}
	for _, topic := range slices.Sorted(maps.Keys(d.complaints)) {
		warnings = append(warnings, strings.Split(d.complaints[topic], "\n")...)
	}
	return warnings
}
