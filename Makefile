# Every target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
DAPPER_VENV ?= .venv-dapper
BIN := $(VENV)/bin
ARGS ?= model=kdv filter=vfpdae
STUDY = $(if $(SEEDS),--seeds '$(SEEDS)') $(if $(filter-out 0,$(QUICK)),--quick) $(if $(OUT),--out '$(OUT)')

.PHONY: run install test lint reproduce-paper skill trust evidence bench

run: install
	$(BIN)/vfp run $(ARGS)
	$(BIN)/vfp plot

install: $(VENV)/.installed

test: $(VENV)/.developing
	$(BIN)/pytest -q -n auto

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reproduce-paper: install
	$(BIN)/vfp study paper $(STUDY)

skill: install
	$(BIN)/vfp study skill $(STUDY)

trust: install
	$(BIN)/vfp study trust $(STUDY)

evidence: install
	$(BIN)/python -m tests.benchmarks.evidence

bench: install $(DAPPER_VENV)/.installed
	$(BIN)/python -m tests.benchmarks --dapper $(DAPPER_VENV)/bin/python $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.developing: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

$(DAPPER_VENV)/.installed:
	$(PYTHON) -m venv $(DAPPER_VENV)
	$(DAPPER_VENV)/bin/python -m pip install --quiet dapper==1.7.1
	touch $@
