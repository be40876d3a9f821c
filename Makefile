GO       ?= go
VERSION  ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
CACHE    ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/dotlocal
FUZZTIME ?= 30s
# Flags for go test, such as TESTFLAGS='-v -run Avahi', and the packages to cover.
TESTFLAGS ?=
PACKAGES  ?= ./...

GOLANGCI_VERSION := v2.15.0
GOLANGCI         := $(CACHE)/golangci-lint-$(GOLANGCI_VERSION)/golangci-lint

# Most tests wait for the network, so more of them run at once than there are cores.
GOTEST = $(GO) test -count=1 -parallel 8 -timeout 20m

.DEFAULT_GOAL := build
.PHONY: build build/dotlocal test test-race lint fuzz demo soak packet-loss clean

-include cgo/modules.mk install/install.mk tests/bench/bench.mk

build: build/dotlocal $(if $(wildcard cgo/modules.mk),modules)

# Without cgo the daemon can never call NSS, and so itself.
build/dotlocal:
	CGO_ENABLED=0 $(GO) build -trimpath -ldflags '-s -w -X main.version=$(VERSION)' -o $@ ./cmd/dotlocal

test: build
	$(GOTEST) $(PACKAGES) $(TESTFLAGS)

# The unit tests, then the end-to-end tests against a daemon built the same way.
test-race: build
	$(GOTEST) -race $(TESTFLAGS) $$($(GO) list $(PACKAGES) | grep -v '^dotlocal/tests/')
	$(GO) build -race -tags netgo,osusergo -o build/race/dotlocal ./cmd/dotlocal
	DOTLOCAL_BINARY=$(CURDIR)/build/race/dotlocal GORACE=atexit_sleep_ms=0 $(GOTEST) $(TESTFLAGS) ./tests/e2e

lint: $(GOLANGCI)
	$(GOLANGCI) run $(PACKAGES)

$(GOLANGCI):
	GOBIN=$(@D) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

# go test fuzzes one target at a time.
fuzz:
	@set -e; for dir in $$($(GO) list -f '{{.Dir}}' $(PACKAGES)); do \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z0-9_]*\)(.*/\1/p' $$dir/*.go); do \
			echo "== $$target in $${dir#$(CURDIR)/}"; \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$dir; \
		done; \
	done

demo:
	@echo "Building..."; $(MAKE) -s build
	@$(GO) run ./tests/demo

# SCENARIOS='junk flaps' runs only those.
soak: build
	@$(GO) run ./tests/soak $(SCENARIOS)

packet-loss: build
	@$(GO) run ./tests/loss

clean:
	rm -rf build
