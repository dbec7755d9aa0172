# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

# Data sets that lie beside the checkout are not downloaded.
ifneq ($(wildcard ../shared/data),)
export ZOMA_DATA ?= $(abspath ../shared/data)
endif

# Modules are compiled on first use, and the tests start thousands of processes that must not each do it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint docs bench soak platforms

demo: .venv/base
	$(BIN)/python -m experiments.demo $(ARGS)

# Many tests wait for deadlines, so more workers than cores are quicker.
test: .venv/dev
	$(BIN)/pytest -m "not slow" --numprocesses=3 --dist=loadfile $(ARGS)

test-slow: .venv/dev
	$(BIN)/pytest -m slow --numprocesses=4 --dist=loadfile $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site is built from nothing each time, since Sphinx checks only the links of the pages that it reads.
docs: .venv/docs
	$(BIN)/python -m manual
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --nitpicky --doctree-dir build/docs/doctrees docs build/docs/html
	@echo "Open build/docs/html/index.html"

bench: .venv/dev
	$(BIN)/python -m benchmarks $(ARGS)

soak: .venv/dev
	$(BIN)/python -m tests.network.faults $(ARGS)

platforms: .venv/dev
	$(BIN)/python -m tests.platforms $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@ .venv/base

# This covers the other set-ups, so that a later demo or manual needs no package index.
.venv/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/base .venv/docs
