GO       ?= go
FUZZTIME ?= 10s
VERSION  ?= $(shell tools/version)

LINT_VERSION  := v2.15.0
GOLANGCI_LINT ?= $(shell $(GO) env GOCACHE)-tools/golangci-lint-$(LINT_VERSION)/golangci-lint

BUILD = CGO_ENABLED=0 $(GO) build -ldflags '-X github.com/vlsd-storage/vlsd/internal/version.stamp=$(VERSION)'

.PHONY: build test test-long lint fuzz bench clean help

build: ## Build bin/vlsd and bin/vlsdctl
	$(BUILD) -o bin/ ./cmd/...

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
	CGO_ENABLED=0 GOBIN=$(@D) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

fuzz: ## Run each fuzz target for FUZZTIME
	@set -e; grep -rHo --include='*_test.go' '^func Fuzz[A-Za-z0-9_]*' . | while IFS=': ' read -r file _ name; do \
		echo "$$file $$name"; \
		$(GO) test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) $$(dirname $$file); \
	done

bench: build ## Measure vlsd beside its peers, as root; for the flags, ARGS=-h
	$(GO) run ./tools/bench $(ARGS)

clean: ## Remove bin/ and dist/; the data of make run stays
	rm -rf bin dist

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

# Scripts
