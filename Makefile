GO   ?= go
PKGS ?= ./...

GOLANGCI_LINT := .cache/bin/golangci-lint

# The race detector needs a C compiler, so it runs only when asked for.
ifneq ($(filter true,$(CI))$(filter 1,$(RACE)),)
TEST := CGO_ENABLED=1 $(GO) test -race
else
TEST := CGO_ENABLED=0 $(GO) test
endif

.PHONY: build run test demo generate lint help

build: ## Build bin/shortstop
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/shortstop ./cmd/shortstop

run: build ## Serve 127.0.0.1:5353, with no config and no root
	bin/shortstop run --listen 127.0.0.1:5353

test: ## Run the tests; takes PKGS=, TESTFLAGS= and RACE=1
	$(TEST) $(TESTFLAGS) $(PKGS)

demo: ## Show a miss, a kernel hit and a flood cut off (root, offline)
	CGO_ENABLED=0 $(GO) run ./testenv/demo

generate: ## Rebuild the committed BPF object (clang, llvm, libbpf-dev)
	$(GO) generate ./pkg/internal/fastpath

lint: $(GOLANGCI_LINT) ## Run golangci-lint; takes PKGS=
	$(GOLANGCI_LINT) run $(PKGS)

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

$(GOLANGCI_LINT): hack/tools/go.mod hack/tools/go.sum
	CGO_ENABLED=0 $(GO) -C hack/tools build -o $(CURDIR)/$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint
	@touch $@
