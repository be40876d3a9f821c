# Builds the six NSS modules into $(MODULE_DIR). Include it from, or run it
# in, the root of the project: make -f cgo/modules.mk modules

GO ?= go
MODULE_DIR ?= build/lib
# A level that the builder has chosen holds, in whatever form; the compiler may
# have one of its own.
FORTIFY = $(if $(findstring _FORTIFY_SOURCE,$(CPPFLAGS) $(CFLAGS)),,-D_FORTIFY_SOURCE=2)
MODULE_CFLAGS ?= -O2 -g -U_FORTIFY_SOURCE $(FORTIFY) -fstack-protector-strong

SMALL_MODULES := $(foreach m,mdns4 mdns6 mdns_minimal mdns4_minimal mdns6_minimal,$(MODULE_DIR)/libnss_$(m).so.2)
FRONT := cgo/nss.c cgo/client.c
MODULE_LDFLAGS = -Wl,-soname,$(@F) -Wl,--version-script=$(CURDIR)/cgo/exports.map -Wl,-z,relro,-z,now -Wl,-Bsymbolic

.PHONY: modules small-modules $(MODULE_DIR)/libnss_mdns.so.2
modules: small-modules $(MODULE_DIR)/libnss_mdns.so.2
small-modules: $(SMALL_MODULES)

# Warnings are errors only in CI: a newer compiler must not fail a packager's build.
# Each module is renamed into place, so programs that have it loaded live on.
$(SMALL_MODULES): $(MODULE_DIR)/libnss_%.so.2: $(FRONT) cgo/front.h cgo/exports.map cgo/modules.mk
	@mkdir -p $(@D)
	$(CC) -std=gnu11 -Wall -Wextra -fPIC -shared $(MODULE_CFLAGS) $(CPPFLAGS) $(CFLAGS) \
		-DMODULE=$* -DMINIMAL=$(if $(findstring _minimal,$*),1,0) \
		-DONLY_FAMILY=$(if $(findstring 4,$*),AF_INET,$(if $(findstring 6,$*),AF_INET6,AF_UNSPEC)) \
		$(MODULE_LDFLAGS) $(LDFLAGS) -o $@.$$$$ $(FRONT) && mv $@.$$$$ $@

# Go accepts none of these linker flags in a #cgo line, so they are given here.
$(MODULE_DIR)/libnss_mdns.so.2:
	@mkdir -p $(@D)
	tmp=$$(mktemp -d $(@D)/.go.XXXXXX) && trap 'rm -rf "$$tmp"' EXIT && \
	CGO_ENABLED=1 CGO_CFLAGS='$(or $(CGO_CFLAGS),$(MODULE_CFLAGS) $(CPPFLAGS) $(CFLAGS))' \
	$(GO) build -buildmode=c-shared -trimpath -o "$$tmp/$(@F)" \
		-ldflags '-s -w -extldflags "$(MODULE_LDFLAGS) -Wl,-T,$(CURDIR)/cgo/late-start.ld $(LDFLAGS)"' ./cgo && \
	mv "$$tmp/$(@F)" $@

# Needs clang and its sanitizer runtimes. The seeds are a reply of each protocol.
.PHONY: fuzz-c
fuzz-c:
	@mkdir -p build/fuzz-c/corpus
	@printf '\2\4\0\1\0\0\036\0\0\0\12\3\1nas\4\0\0\0\0\300\0\2\5\0\0\0\0\0\0\0\0\0\0\0\0' >build/fuzz-c/corpus/native
	@printf '\12\4\0+ 2 0 nas.local fe80::5\n' >build/fuzz-c/corpus/avahi
	clang -g -O1 -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all -Icgo -o build/fuzz-c/fuzz tests/nss/testdata/fuzz.c
	cd build/fuzz-c && timeout --preserve-status -s INT $(or $(FUZZTIME),30s) ./fuzz -max_len=5000 -print_final_stats=1 corpus || test $$? = 72
