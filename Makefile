PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pip would take longer to compile every module than to install it. So Python does that for those that are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install study test lint docs test-extended test-slow test-deletions test-slurm test-cortex-m4 test-install bench results

install: $(VENV)/.core

study: $(VENV)/.core
	$(BIN)/afdr run

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning, such as one of a broken link, is an error.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

test-extended: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m "extended and not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m slow

# Deletes each term of the proofs in turn, and requires its test to fail.
test-deletions: $(VENV)/.dev
	$(BIN)/python -m tests.deletions

# As root, with slurmctld, slurmd, slurm-client and munge installed.
test-slurm: $(VENV)/.dev
	$(BIN)/pytest -q -m slurm

# With gcc-arm-none-eabi, libnewlib-arm-none-eabi, qemu-system-arm and cppcheck installed.
test-cortex-m4: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m cortex_m4

test-install: $(VENV)/.dev
	$(BIN)/pytest -q -m install

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.compare $(STUDIES)

results: $(VENV)/.core
	$(BIN)/python -m results.published.regenerate

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "afdr needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@ $(VENV)/.core
