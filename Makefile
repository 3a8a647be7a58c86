# Each target sets up what it needs in .venv. Python 3.11 or later and make are enough for
# `demo` and `test`; the comments name what the others need.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-slow lint chaos test-chaos test-compatibility test-browser test-node test-network bench constraints

demo: .venv/.installed
	@$(BIN)/python -m examples.demo $(ARGS)

# Tests start hundreds of processes, which would each compile the source where Python may not cache it.
test: .venv/.installed-dev
	@$(BIN)/python -m compileall -q synthorg api workers
	$(BIN)/python -m pytest -q -n 4 --dist loadfile -m "not slow" $(ARGS)

# The longest tests: faults, outages, failover, start-up, installing, examples and fuzzing.
test-slow: .venv/.installed-dev
	$(BIN)/python -m pytest -q -n 4 --dist loadfile -m slow $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Random kills, freezes and wipes under load. ARGS="--help" lists the options.
chaos: .venv/.installed-dev
	$(BIN)/python -m tests.chaos $(ARGS)

test-chaos: .venv/.installed-dev
	$(BIN)/python -m pytest -q tests/chaos $(ARGS)

# Needs git and a full clone. The first run installs each release into .venv-releases.
test-compatibility: .venv/.installed-dev
	$(BIN)/python -m tests.compatibility.releases
	$(BIN)/python -m pytest -q -n 2 --dist loadfile tests/compatibility $(ARGS)

# Needs chromium.
test-browser: .venv/.installed-dev
	$(BIN)/python -m pytest -q tests/browser $(ARGS)

# Needs Node.js.
test-node: .venv/.installed-dev
	$(BIN)/python -m pytest -q tests/node $(ARGS)

# Needs root, iproute2 and nftables.
test-network: .venv/.installed-dev
	$(BIN)/python -m pytest -q tests/network $(ARGS)

# Needs redis-server, PostgreSQL and wrk. ARGS="--help" lists the cases.
bench: .venv/.installed-dev .venv-peers/.installed
	$(BIN)/python -m benchmarks $(ARGS)

# Pin the newest versions that pyproject.toml allows.
constraints: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --upgrade --upgrade-strategy eager -e ".[dev]"
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing SynthOrg into .venv ..."
	@$(INSTALL) -e .
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing SynthOrg and its test tools into .venv ..."
	@$(INSTALL) -e ".[dev]"
	@touch $@ .venv/.installed

.venv-peers/.installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --disable-pip-version-check --no-deps -r $<
	@touch $@
