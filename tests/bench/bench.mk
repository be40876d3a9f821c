# A full run rewrites the figures and the chart of docs/performance.md.
# BENCHFLAGS='-rows cached,idle -rounds 3' runs a part, and only prints.
BENCHFLAGS ?=

.PHONY: bench
bench: build
	@$(GO) run ./tests/bench $(BENCHFLAGS)
