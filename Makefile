PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start hundreds of processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint test-containers test-install mutate install testbed testbed-down

demo: $(VENV)/.all
	$(BIN)/pbemu demo

test: $(VENV)/.dev
	@.ci/need mosquitto:mosquitto mosquitto_sub:mosquitto-clients openssl:openssl
	$(BIN)/pytest -n 3 --dist worksteal -m 'not containers and not slow'

test-slow: $(VENV)/.dev
	$(BIN)/pytest -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test-containers: $(VENV)/.dev
	$(BIN)/pytest -m containers tests/containers

test-install: $(VENV)/.dev
	.ci/try-installs $(BIN)/python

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
