PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4

.PHONY: demo test test-slow

demo: .venv/installed
	$(BIN)/whinter fit --bed example_data/chr22 --pheno example_data/tox.tsv --out demo_out --force
	$(BIN)/whinter predict --model demo_out --bed example_data/heldout \
		--pheno example_data/tox.tsv --out demo_out/predictions.tsv --force

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(PYTEST) -m "not slow" --dist loadfile --no-loadscope-reorder

test-slow: .venv/installed-dev .venv/pgscatalog/installed
	$(PYTEST) -m slow

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed

# The PGS Catalog's programs, which read what export writes, need an older numpy than whinter does.
.venv/pgscatalog/installed: | $(BIN)/python
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet 'pgscatalog-utils==2.0.4'
	touch $@
