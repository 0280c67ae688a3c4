PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SKIPPED := $(VENV)/skipped-tests.txt
# The tests start hundreds of processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint test-containers test-install test-readme test-skipped mutate
.PHONY: constraints install testbed testbed-down

demo: $(VENV)/.all
	$(BIN)/pbemu demo

test: $(VENV)/.dev
	@.ci/need mosquitto:mosquitto mosquitto_sub:mosquitto-clients openssl:openssl
	$(BIN)/pytest -n 3 --dist worksteal -m 'not containers and not slow'

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist worksteal -m 'slow and not containers'

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test-containers: $(VENV)/.dev
	$(BIN)/pytest -m containers tests/containers

test-install: $(VENV)/.dev
	.ci/try-installs $(BIN)/python

# `make demo` and `make test` in a bare container, and then here the tests that were skipped there.
test-readme: | $(BIN)/pip
	$(BIN)/python .ci/try-readme $(SKIPPED)

test-skipped: $(VENV)/.dev
	test -f $(SKIPPED)
	test ! -s $(SKIPPED) || $(BIN)/pytest -n 3 --dist worksteal -m 'not containers and not slow' @$(SKIPPED)

# Pins what pyproject.toml has gained, and keeps the other pins. UPGRADE=--upgrade renews them all.
constraints: $(VENV)/.dev
	$(BIN)/python -m uv pip compile --quiet --system-certs --python-version 3.11 --extra mutate \
	    --no-annotate --custom-compile-command 'make constraints' $(UPGRADE) \
	    -o constraints.txt pyproject.toml

mutate: $(VENV)/.mutate
	$(BIN)/python tests/safety/mutate.py

install:
	systemd/install.sh $(SITE)

testbed:
	docker/testbed.sh up

testbed-down:
	docker/testbed.sh down

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# The stamp is named after the extra that it stands for.
$(VENV)/.all $(VENV)/.dev $(VENV)/.mutate: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	.ci/install $(BIN)/python -e '.[$*]'
	@touch $@
