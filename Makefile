GO   ?= go
PKGS ?= ./...

GOLANGCI_LINT := .cache/bin/golangci-lint
NFPM          := .cache/bin/nfpm

# The race detector needs a C compiler, so it runs only when asked for.
ifneq ($(filter true,$(CI))$(filter 1,$(RACE)),)
TEST := CGO_ENABLED=1 $(GO) test -race
else
TEST := CGO_ENABLED=0 $(GO) test
endif

.PHONY: build run test demo bench fuzz floods soak changes generate lint package test-install help

build: ## Build bin/shortstop
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/shortstop ./cmd/shortstop

run: build ## Serve 127.0.0.1:5353, with no config and no root
	bin/shortstop run --listen 127.0.0.1:5353

test: ## Run the tests; takes PKGS=, TESTFLAGS= and RACE=1
	@export SKIP_LOG=$$(mktemp); \
	$(TEST) $(TESTFLAGS) $(PKGS); status=$$?; \
	sort "$$SKIP_LOG" | uniq -c; rm "$$SKIP_LOG"; exit $$status

demo: ## Show a miss, a kernel hit and a flood cut off (root, offline)
	CGO_ENABLED=0 $(GO) run ./testenv/demo

bench: ## Measure shortstop beside its peers (root, offline); takes ARGS=--help
	@CGO_ENABLED=0 $(GO) run ./testenv/bench $(ARGS)

fuzz: ## Fuzz every parser; takes FUZZTIME=1m, PKGS= and NAME=
	@GO="$(GO)" PKGS="$(PKGS)" hack/fuzz $(NAME)

floods: ## Flood shortstop in several ways (root, offline); takes ARGS=--help
	@CGO_ENABLED=0 $(GO) run ./testenv/stress floods $(ARGS)

soak: ## Run 20 minutes of mixed load with faults (root, offline); takes ARGS=--help
	@CGO_ENABLED=0 $(GO) run ./testenv/stress soak $(ARGS)

changes: ## Measure what edits and reloads cost (root, offline); takes ARGS=--help
	@CGO_ENABLED=0 $(GO) run ./testenv/stress changes $(ARGS)

generate: ## Rebuild the committed BPF objects (clang, llvm, libbpf-dev)
	$(GO) generate ./pkg/internal/server/fastpath ./testenv/bench

lint: $(GOLANGCI_LINT) ## Run golangci-lint; takes PKGS=
	$(GOLANGCI_LINT) run $(PKGS)

package: $(NFPM) ## Build deb, rpm and tar.gz for amd64 and arm64 in dist/
	hack/package

test-install: $(NFPM) ## Install, upgrade and remove the deb in a virtual machine (root)
	CGO_ENABLED=0 $(GO) run ./hack/test-install

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-13s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

$(GOLANGCI_LINT): hack/tools/go.mod hack/tools/go.sum
	CGO_ENABLED=0 $(GO) -C hack/tools build -o $(CURDIR)/$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint
	@touch $@

$(NFPM): hack/tools/nfpm/go.mod hack/tools/nfpm/go.sum
	CGO_ENABLED=0 $(GO) -C hack/tools/nfpm build -o $(CURDIR)/$@ github.com/goreleaser/nfpm/v2/cmd/nfpm
	@touch $@
