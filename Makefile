# Each target sets up all that it needs. Only Python 3.11 to 3.13 and make must be there.
PYTHON ?= python3
UV := $(or $(shell command -v uv),.tools/bin/uv)
BIN := .venv/bin

.PHONY: demo test test-slow lint accuracy install

demo: install
	$(BIN)/kachel demo

test: install
	$(BIN)/pytest -m "not slow"

test-slow: install
	$(BIN)/pytest -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

accuracy: install
	$(BIN)/python -m benchmarks.accuracy

install: .venv/.installed

# --inexact keeps a PyTorch that was added for `kachel train`.
.venv/.installed: pyproject.toml | $(UV)
	$(UV) sync --inexact
	@touch $@

# Debian's Python lacks venv's pip, and others lack a pip of their own.
.tools/bin/uv:
	($(PYTHON) -m venv .tools && .tools/bin/pip install --quiet uv) || $(PYTHON) -m pip install --quiet --upgrade --target .tools uv
