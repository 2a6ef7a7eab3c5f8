GO       ?= go
FUZZTIME ?= 10s
VERSION  ?= $(shell tools/version)
PREFIX   ?= /usr/local
ARCHES   ?= amd64 arm64

OUT           := bin
DIST          := dist
RELEASE_FLAGS := -trimpath

LINT_VERSION  := v2.15.0
GOLANGCI_LINT ?= $(shell $(GO) env GOCACHE)-tools/golangci-lint-$(LINT_VERSION)/golangci-lint

# The programs are static. The tests build the same way, and share the compiled packages.
export CGO_ENABLED ?= 0

STAMP   = -ldflags '-X github.com/vlsd-storage/vlsd/internal/version.stamp=$(VERSION)'
SOURCES = $(shell find $(filter-out bin/ dist/ run/ docs/,$(wildcard */)) go.mod -name testdata -prune -o -type f -print)

.PHONY: all build install uninstall package test test-long lint fuzz bench clean help

all: $(OUT)/share ## Build the programs, man pages and completions (the default)

build: ## Build bin/vlsd and bin/vlsdctl
	$(GO) build $(STAMP) -o $(OUT)/ ./cmd/...

# A real file, so that "make && sudo make install" needs no Go as root.
$(OUT)/share: $(SOURCES)
	@$(MAKE) --no-print-directory build
	rm -rf $@ $@.new
	GOOS= GOARCH= VLSD_SOCKET= $(GO) run $(STAMP) ./tools/manual $@.new
	mv $@.new $@

install: all ## Install under DESTDIR and PREFIX
	packaging/install $(OUT) '$(PREFIX)' '$(DESTDIR)'

uninstall: ## Remove what install put there; volumes and state stay
	cd '$(DESTDIR)$(PREFIX)' && rm -rf share/doc/vlsd && rm -f bin/vlsd bin/vlsdctl \
		lib/systemd/system/vlsd.service lib/systemd/system/vlsd-attach@.service \
		$(foreach p,vlsd vlsdctl,share/man/man8/$p.8.gz share/bash-completion/completions/$p) \
		$(foreach p,vlsd vlsdctl,share/zsh/site-functions/_$p share/fish/vendor_completions.d/$p.fish) \
		share/man/man8/vlsdctl-*.8.gz

package: ## Put a .deb and a tarball for each of ARCHES in dist/
	GO='$(GO)' CGO_ENABLED=0 GOFLAGS="$$($(GO) env GOFLAGS) $(RELEASE_FLAGS)" packaging/build '$(VERSION)' '$(DIST)' $(ARCHES)

test: ## Run the tests; those that need a missing tool are skipped
	$(GO) test -timeout 20m ./...

test-long: ## Run the tests, with the long ones
	VLSD_LONG=1 $(GO) test -timeout 3h ./...

lint: $(GOLANGCI_LINT) ## Run gofmt, go vet and golangci-lint
	@files=$$(gofmt -l .) && if [ -n "$$files" ]; then echo "run gofmt -w on:" $$files; exit 1; fi
	$(GO) vet ./...
	$(GOLANGCI_LINT) run ./...

# Installed apart, so that its many dependencies stay out of go.mod.
$(GOLANGCI_LINT):
	GOBIN=$(@D) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

fuzz: ## Run each fuzz target for FUZZTIME
	@set -e; grep -rHo --include='*_test.go' '^func Fuzz[A-Za-z0-9_]*' . | while IFS=': ' read -r file _ name; do \
		echo "$$file $$name"; \
		$(GO) test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 100x $$(dirname $$file); \
	done

bench: build ## Measure vlsd beside its peers, as root; for the flags, ARGS=-h
	$(GO) run ./tools/bench $(ARGS)

clean: ## Remove bin/ and dist/; the data of make run stays
	rm -rf bin dist

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

# Scripts
.PHONY: run demo
run: build ## Serve a RAID6 of sparse files from ./run, on loopback
	@tools/run

demo: build ## Show self-healing and a predicted replacement, in about a minute
	@$(GO) run ./tools/demo $(ARGS)

.PHONY: soak experiments
SOAKTIME ?= 20m
soak: build ## Soak a dozen layouts for SOAKTIME, then the cluster
	bin/vlsdctl soak -f configs/soak.yaml --duration $(SOAKTIME)
	VLSD_LONG=1 $(GO) test -count 1 -timeout 2h -v -run TestHistoriesAreLinearizable ./internal/clustertest

experiments: ## Rerun the VLSD paper's experiments on bit errors
	@$(GO) run ./internal/experiments
