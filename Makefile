PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint clean

demo: .venv/installed
	$(BIN)/blockprot demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n auto

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build dist *.egg-info blockprot/kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

# An editable install is not compiled, and with PYTHONDONTWRITEBYTECODE it never would be.
.venv/installed: pyproject.toml $(wildcard native/*) | $(BIN)/python
	$(BIN)/pip install -q -e .
	$(BIN)/python -m compileall -q blockprot
	touch $@

.venv/installed-dev: pyproject.toml $(wildcard native/*) | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	$(BIN)/python -m compileall -q blockprot
	touch $@ .venv/installed
