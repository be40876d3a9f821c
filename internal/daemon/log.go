package daemon

import (
	"context"
	"log/slog"
	"os"

	"dotlocal/internal/config"
)

// configureLog sets the default logger.
func configureLog(c config.Log) {
	var level slog.Level
	_ = level.UnmarshalText([]byte(c.Level)) // the configuration allows only slog's words
	opts := &slog.HandlerOptions{Level: level}
	if os.Getenv("JOURNAL_STREAM") != "" {
		opts.ReplaceAttr = withoutTime
	}
	if c.Format == "json" {
		slog.SetDefault(slog.New(slog.NewJSONHandler(os.Stderr, opts)))
	} else {
		slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, opts)))
	}
}

// withoutTime leaves the time to the journal.
func withoutTime(groups []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey && len(groups) == 0 {
		return slog.Attr{}
	}
	return a
}

// currentLog passes records to whichever logger is the default by then, so that
// the holder of a logger follows a reload.
type currentLog struct{}

func (currentLog) Enabled(ctx context.Context, l slog.Level) bool {
	return slog.Default().Enabled(ctx, l)
}

func (currentLog) Handle(ctx context.Context, r slog.Record) error {
	return slog.Default().Handler().Handle(ctx, r)
}

func (currentLog) WithAttrs(attrs []slog.Attr) slog.Handler {
	return slog.Default().Handler().WithAttrs(attrs)
}

func (currentLog) WithGroup(name string) slog.Handler {
	return slog.Default().Handler().WithGroup(name)
}
